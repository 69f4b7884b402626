//go:build e2e

package daemon_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// This needs no server, but waits for the clock to reach a minute.
func TestTheDigestNamesJoinersLeaversAndFailures(t *testing.T) {
	t.Parallel()
	box, w := startMailbox(t), site.NewExport(t, "sqlite", site.Crowd(12))
	due := time.Now().Add(80 * time.Second).Truncate(time.Minute)
	c := startConsole(w, box.settings+fmt.Sprintf(", digest: true, digest_at: %q}", due.Format("15:04")))
	box.await(t, "holds 7 changes")
	c.admin.Do(http.StatusOK, "POST /api/v1/holds/"+c.admin.Get("/api/v1/holds").At("holds/*/id")+"/approve?only=u11", "")
	w.AwaitStatus(idp.User_SUSPENDED, "u11")
	w.AwaitEmptyQueue()
	time.Sleep(time.Until(due))
	box.await(t, "SUBJECT idbridge digest: 11 joiners, 1 leaver, 1 failure")
	testbed.Contains(t, box.String(), "- u00@example.com: create\n", "Leavers: 1\n- u11@example.com: suspend\n", "Failures: 1\n- u01@example.com: ")
}
