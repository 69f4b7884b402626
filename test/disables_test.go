package test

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
)

func (w *world) deny(method string) {
	w.hub.Fault(func(call emulator.Call) error {
		if call.Method == method {
			return status.Error(codes.PermissionDenied, "refused")
		}
		return nil
	})
}

func TestRule7NoFailureOfARunBlocksADisable(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		fault func(*world)
		error string
	}{
		"one group of member_of is gone":   {func(w *world) { delete(w.groups, "second") }, "have the name second"},
		"every group of member_of is gone": {func(w *world) { clear(w.groups) }, "have the name first"},
		"the base is gone": {func(w *world) {
			w.sources = strings.Replace(w.sources, "ou=People", "ou=Renamed", 1)
		}, "holds nothing under"},
		"the export is damaged earlier": {func(w *world) { w.person("u00")["title"] = "cut\nin two" }, "expected"},
		"the pool cannot be listed":     {func(w *world) { w.deny("UserService.List") }, "PermissionDenied"},
		"the pool cannot be described":  {func(w *world) { w.deny("UserpoolService.Get") }, "PermissionDenied"},
		"passwords may not be set": {func(w *world) {
			w.hubSettings = "rate: 0, concurrency: 1"
			w.deny("UserService.SetPasswordHash")
			for _, name := range crowd(38) {
				w.person(name)["sambaNTPassword"] = ntHash("Another-1")
			}
		}, "PermissionDenied"},
		"another source trips the take-over check": {func(w *world) {
			var export strings.Builder
			for _, name := range trio {
				w.hub.AddUser(name+"@example.com", "theirs-"+name)
				fmt.Fprintf(&export, "dn: uid=%s,dc=other\nobjectClass: inetOrgPerson\nuid: %[1]s\nentryUUID: ours-%[1]s\n\n", name)
			}
			testbed.WriteFile(w.t, w.folder, "other.ldif", export.String())
			w.sources = "  - {name: other, type: ldap, url: 'file:other.ldif', domain: example.com}\n" + w.sources
		}, "nothing was changed for source other"},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, crowd(40), func(t *testing.T, w *world) {
				w.sources = strings.Replace(w.sources, "users: {", "users: {member_of: [first, second], ", 1)
				w.addGroup("first", crowd(39)...)
				w.addGroup("second", "u39")
				w.seed()
				test.fault(w)
				w.person("u38")["nsAccountLock"] = "TRUE"
				w.person("u39")["shadowExpire"] = "100"
				result, err := fullRun(t.Context(), w.open(false), "")
				testbed.Fails(t, errors.Join(err, result.ReadError()), test.error)
				w.wantStatus(idp.User_SUSPENDED, "u38", "u39")
				testbed.Equal(t, "suspended", w.count(idp.User_SUSPENDED), 2)
			})
		})
	}
}

func TestRule7ADirectoryThatIsDownBlocksNoSyncOfOnePerson(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.sources = "  - {name: other, type: ldap, url: 'file:missing.ldif', domain: example.com}\n" + w.sources
		w.person("ann")["nsAccountLock"] = "TRUE"
		opened := w.open(false)
		defer opened.Close()
		_, err := opened.SyncPeople(t.Context(), []string{"id-ann"})
		testbed.Fails(t, err, "source other")
		w.wantWrites("Suspend")
	})
}
