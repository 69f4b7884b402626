package service_test

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
)

func TestAnOutageEndsWithoutAPerson(t *testing.T) {
	t.Parallel()
	for _, code := range []codes.Code{codes.Unavailable, codes.ResourceExhausted, codes.DeadlineExceeded} {
		t.Run(code.String(), func(t *testing.T) {
			t.Parallel()
			s := site.New(t, "sqlite")
			s.HubSettings = "rate: 0, patience: 1s"
			var calls atomic.Int64
			s.Hub.Fault(func(emulator.Call) error {
				calls.Add(1)
				return status.Error(code, "too many requests")
			})
			p := enginetest.Serve(s, "", "")
			for _, name := range site.Crowd(100) {
				p.Create("Users", fmt.Sprintf(`{"userName":%q}`, name))
			}
			time.Sleep(4 * time.Second)
			if calls.Load() > 50 {
				t.Errorf("%d calls were made during the outage", calls.Load())
			}
			s.Hub.Fault(nil)
			s.AwaitStatus(idp.User_ACTIVE, site.Crowd(100)...)
		})
	}
}
