package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/engine"
)

func TestCheck(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	path := writeSite(t, fmt.Sprintf("endpoint: %q, token: %s", hub.Address, testbed.Token), annEntry)
	stdout, _ := execute(t, exitDone, "check", "--config", path)
	testbed.Contains(t, stdout, "pass     token: is accepted", "uid=ann,dc=corp becomes ann@example.com", "the logins' domain example.com is the pool's", "idbridge.yaml is private")
	files, err := os.ReadDir(filepath.Dir(path))
	testbed.Must(t, err)
	testbed.Equal(t, "files and writes after a check", []int{len(files), len(hub.TakeWrites())}, []int{2, 0})

	good, err := os.ReadFile(path)
	testbed.Must(t, err)
	for _, test := range []struct{ from, to, want string }{
		{testbed.Token, "wrong", "failure  token"},
		{testbed.PoolID, "ek0other", "Cure: check hub.userpool_id"},
		{"domain: example.com", "domain: corp.local", "Cure: set domain: example.com"},
		{"people.ldif", "absent.ldif", "absent.ldif"},
		{"domain:", "users: {filter: (uid=nobody)}, domain:", "nobody is in scope"},
		{"token: " + testbed.Token, "key_file: absent.json", "absent.json"},
		{"sources:", "store: {url: 'sqlite:absent/store.db'}\nsources:", "make that folder"},
	} {
		broken := testbed.WriteFile(t, filepath.Dir(path), "broken.yaml", strings.Replace(string(good), test.from, test.to, 1))
		stdout, _ = execute(t, exitFailed, "check", "--config", broken)
		testbed.Contains(t, stdout, test.want, "1 failure.")
	}

	testbed.Must(t, os.Chmod(path, 0o644))
	hub.Fault(func(call emulator.Call) error {
		if call.Method == "UserpoolService.Get" {
			return status.Error(codes.Unimplemented, "not here")
		}
		return nil
	})
	stdout, _ = execute(t, exitDone, "check", "--config", path)
	testbed.Contains(t, stdout, "warning  pool: the cloud could not be asked for its domains", "Cure: chmod 600")
	before := hub.Calls()
	stdout, _ = execute(t, exitDone, "check", "--offline", "--json", "--config", path)
	testbed.Contains(t, stdout, `"ok": true`, `"level": "warning"`)
	testbed.Equal(t, "calls while offline", hub.Calls(), before)
}

func TestStatusExplainAndOnePerson(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	person := func(name, more string) string {
		return fmt.Sprintf("dn: uid=%s,dc=corp\nobjectClass: inetOrgPerson\nentryUUID: id-%[1]s\nuid: %[1]s\n%s\n", name, more)
	}
	const robot = "dn: uid=robot,dc=corp\nobjectClass: account\nentryUUID: id-robot\nuid: robot\n\n"
	path := writeSite(t, fmt.Sprintf("endpoint: %q, token: %s", hub.Address, testbed.Token), person("ann", "mail: a@mail.example\n")+person("bob", "")+person("cat", "")+robot)
	idbridge := func(code int, args ...string) string {
		t.Helper()
		stdout, stderr := execute(t, code, append(args, "--config", path)...)
		return stdout + stderr
	}
	testbed.Contains(t, idbridge(exitDone, "status"), "Last run: none", "due now")
	testbed.Contains(t, idbridge(exitDone, "explain", "ann"), "in scope, but not read yet")
	hub.AddUser("cat@example.com", "")
	idbridge(exitAttention, "sync")
	testbed.Contains(t, idbridge(exitDone, "status"), "3 people, 0 groups; 3 added", "Queue: 0 urgent", "Failed (conflict), 1 person")
	var document engine.Status
	testbed.Must(t, json.Unmarshal([]byte(idbridge(exitDone, "status", "--json")), &document))
	testbed.Equal(t, "counts", []int{document.Sources[0].People, document.Sources[0].Failures}, []int{3, 1})

	ann := hub.User("ann@example.com")
	for _, who := range []string{"Ann@example.com", "ann", "a@mail.example", "id-ann", ann.GetId(), "uid=ann,dc=corp"} {
		testbed.Contains(t, idbridge(exitDone, "explain", who), "ann@example.com: Active as", "id "+ann.GetId()+", active", ", operation ek1")
	}
	testbed.Contains(t, idbridge(exitDone, "explain", "cat@example.com"), "Cannot sign in: no account could be made", "the unmanaged pool user")
	testbed.Contains(t, idbridge(exitDone, "explain", "robot"), "out of scope: it has no object class of a person")
	testbed.Contains(t, idbridge(exitFailed, "explain", "*"), "neither the store nor any directory")
	_, err := hub.Admin().Suspend(t.Context(), &idp.SuspendUserRequest{UserId: ann.GetId()})
	testbed.Must(t, err)
	testbed.Contains(t, idbridge(exitDone, "explain", "ann", "--json"), "suspended, and not by idbridge")

	testbed.WriteFile(t, filepath.Dir(path), "people.ldif", person("ann", "title: Changed\n")+person("bob", "nsAccountLock: TRUE\n")+person("dan", "")+person("eve", "")+robot)
	hub.TakeWrites()
	testbed.Contains(t, idbridge(exitDone, "sync", "--user", "bob@example.com"), "1 suspended", "suspended, being disabled in source corp")
	testbed.Contains(t, idbridge(exitDone, "sync", "--user", "dan@example.com", "--json"), `"create": 1`)
	testbed.Equal(t, "writes", len(hub.TakeWrites()), 2)
	testbed.Contains(t, idbridge(exitFailed, "sync", "--user", "robot"), "out of scope")
	idbridge(exitUsage, "sync", "--user", "bob", "--source", "corp")
}

func TestExplainTellsOfAPasswordThatMustBeChanged(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	for reset, want := range map[string]string{"TRUE": "source corp wants the password changed", "FALSE": "Can sign in as ann@example.com"} {
		entry := strings.Replace(annEntry, "\n\n", "\nsambaNTPassword: "+strings.Repeat("AB", 16)+"\npwdReset: "+reset+"\n\n", 1)
		path := writeSite(t, fmt.Sprintf("endpoint: %q, token: %s", hub.Address, testbed.Token), entry)
		text, err := os.ReadFile(path)
		testbed.Must(t, err)
		testbed.WriteFile(t, filepath.Dir(path), "idbridge.yaml", strings.Replace(string(text), "domain:", "passwords: true, domain:", 1))
		execute(t, exitDone, "sync", "--config", path)
		stdout, _ := execute(t, exitDone, "explain", "ann", "--config", path)
		testbed.Contains(t, stdout, want)
	}
}
