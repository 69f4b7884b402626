package engine_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
)

func deny(w *enginetest.World, method string) {
	w.Hub.Fault(func(call emulator.Call) error {
		if call.Method == method {
			return status.Error(codes.PermissionDenied, "refused")
		}
		return nil
	})
}

func TestRule7NoFailureOfARunBlocksADisable(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		fault func(*enginetest.World)
		error string
	}{
		"one group of member_of is gone":   {func(w *enginetest.World) { delete(w.Groups, "second") }, "have the name second"},
		"every group of member_of is gone": {func(w *enginetest.World) { clear(w.Groups) }, "have the name first"},
		"the base is gone": {func(w *enginetest.World) {
			w.Sources = strings.Replace(w.Sources, "ou=People", "ou=Renamed", 1)
		}, "holds nothing under"},
		"the export is damaged earlier": {func(w *enginetest.World) { w.Person("u00")["title"] = "cut\nin two" }, "expected"},
		"the pool cannot be listed":     {func(w *enginetest.World) { deny(w, "UserService.List") }, "PermissionDenied"},
		"the pool cannot be described":  {func(w *enginetest.World) { deny(w, "UserpoolService.Get") }, "PermissionDenied"},
		"passwords may not be set": {func(w *enginetest.World) {
			w.HubSettings = "rate: 0, concurrency: 1"
			deny(w, "UserService.SetPasswordHash")
			for _, name := range site.Crowd(38) {
				w.Person(name)["sambaNTPassword"] = site.NTHash("Another-1")
			}
		}, "PermissionDenied"},
		"another source trips the take-over check": {func(w *enginetest.World) {
			var export strings.Builder
			for _, name := range site.Trio {
				w.Hub.AddUser(name+"@example.com", "theirs-"+name)
				fmt.Fprintf(&export, "dn: uid=%s,dc=other\nobjectClass: inetOrgPerson\nuid: %[1]s\nentryUUID: ours-%[1]s\n\n", name)
			}
			testbed.WriteFile(w.T, w.Folder, "other.ldif", export.String())
			w.Sources = "  - {name: other, type: ldap, url: 'file:other.ldif', domain: example.com}\n" + w.Sources
		}, "nothing was changed for source other"},
	} {
		t.Run(name, func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(40), func(t *testing.T, w *enginetest.World) {
				w.Sources = strings.Replace(w.Sources, "users: {", "users: {member_of: [first, second], ", 1)
				w.AddGroup("first", site.Crowd(39)...)
				w.AddGroup("second", "u39")
				w.Seed()
				test.fault(w)
				w.Person("u38")["nsAccountLock"] = "TRUE"
				w.Person("u39")["shadowExpire"] = "100"
				result, err := enginetest.FullRun(t.Context(), w.Open(false), "")
				testbed.Fails(t, errors.Join(err, result.ReadError()), test.error)
				w.WantStatus(idp.User_SUSPENDED, "u38", "u39")
				testbed.Equal(t, "suspended", w.Count(idp.User_SUSPENDED), 2)
			})
		})
	}
}

func TestRule7ADirectoryThatIsDownBlocksNoSyncOfOnePerson(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Sources = "  - {name: other, type: ldap, url: 'file:missing.ldif', domain: example.com}\n" + w.Sources
		w.Person("ann")["nsAccountLock"] = "TRUE"
		opened := w.Open(false)
		defer opened.Close()
		_, err := opened.SyncPeople(t.Context(), []string{"id-ann"})
		testbed.Fails(t, err, "source other")
		w.WantWrites("Suspend")
	})
}
