package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

func emulatedSite(t *testing.T, behaviour emulator.Behaviour, export string) (hub *testbed.Hub, config string) {
	t.Helper()
	hub = testbed.StartHub(t, behaviour)
	return hub, writeSite(t, fmt.Sprintf("endpoint: %q, token: %s", hub.Address, testbed.Token), export)
}

func editFile(t *testing.T, path string, pairs ...string) {
	t.Helper()
	text, err := os.ReadFile(path)
	testbed.Must(t, err)
	testbed.WriteFile(t, filepath.Dir(path), filepath.Base(path), strings.NewReplacer(pairs...).Replace(string(text)))
}

func TestMessagesNameTheRealCause(t *testing.T) {
	_, config := emulatedSite(t, emulator.Behaviour{SelfServicePasswords: true}, annEntry)
	editFile(t, config, "domain: example.com", "passwords: true")
	stdout, _ := execute(t, exitAttention, "plan", "-c", config)
	testbed.Contains(t, stdout, "nobody can be synced", "Cure:  set domain for this source")
	stdout, _ = execute(t, exitFailed, "check", "-c", config)
	testbed.Contains(t, stdout, "allow_edit_self_password is on", "that is no proof")

	editFile(t, config, "passwords: true", "mapping: {compny_name: o}")
	_, stderr := execute(t, exitUsage, "plan", "-c", config)
	testbed.Contains(t, stderr, "did you mean company_name?")

	editFile(t, config, "mapping: {compny_name: o}", "users: {filter: (uid=nobody)}")
	nobody, _ := execute(t, exitDone, "plan", "-c", config)
	editFile(t, config, "people.ldif", "absent.ldif")
	unread, _ := execute(t, exitFailed, "plan", "-c", config)
	testbed.Contains(t, nobody+unread, "nobody is in scope", "it is not known what has to change")
	testbed.Equal(t, "no changes", strings.Contains(nobody+unread, "no changes"), false)
}

func TestOneBadEntryIsNotEverybody(t *testing.T) {
	_, config := emulatedSite(t, emulator.Behaviour{}, annEntry+"\ndn: uid=noid,dc=corp\nobjectClass: inetOrgPerson\nuid: noid\n")
	execute(t, exitAttention, "sync", "-c", config)
	stdout, _ := execute(t, exitAttention, "sync", "-c", config)
	testbed.Contains(t, stdout, "Done: no changes.")
}

func TestCloudErrorsKeepTheirRequestID(t *testing.T) {
	requestID := regexp.MustCompile(`x-request-id [0-9a-f-]{36}`)
	for behaviour, code := range map[emulator.Behaviour]int{{DenyWrites: true}: exitFailed, {}: exitAttention, {RefuseInOperation: true}: exitAttention} {
		_, config := emulatedSite(t, behaviour, annEntry+strings.NewReplacer("ann", "bob", ": 1", ": 2").Replace(annEntry))
		editFile(t, config, "example.com", "other.example")
		stdout, stderr := execute(t, code, "sync", "-c", config)
		testbed.Equal(t, stdout+stderr, requestID.MatchString(stdout+stderr), true)
		testbed.Equal(t, "one cause is listed once", strings.Count(stdout, "Cause:") < 2, true)
	}
}

func TestCommandsOfTheStoreNeedNoOtherSecret(t *testing.T) {
	folder := t.TempDir()
	config := testbed.WriteFile(t, folder, "idbridge.yaml", `hub: {userpool_id: ek0made, endpoint: "127.0.0.1:1", key_file: absent.json, ca_file: absent.pem}
scim: {listen: "127.0.0.1:1"}
webhook: {url: "${UNSET_HOOK}"}
sources:
  - {name: corp, type: ad, url: "ldaps://127.0.0.1:1", bind: {user: a, password: "${UNSET_PASSWORD}"}, passwords: true}
  - {name: other, type: ldap, url: "ldaps://127.0.0.1:1", bind: {user: a, password_file: absent}}
  - {name: idp, type: scim, token: "${UNSET_TOKEN}"}
`)
	for _, command := range []string{"status", "retry", "pause", "resume", "approve --all", "store export " + filepath.Join(folder, "backup")} {
		execute(t, exitDone, append(strings.Fields(command), "-c", config)...)
	}
	_, stderr := execute(t, exitUsage, "sync", "-c", config)
	testbed.Contains(t, stderr, "UNSET_PASSWORD is not set")
	editFile(t, config, "sources:", `store: {url: "${UNSET_STORE}"}`+"\nsources:")
	execute(t, exitUsage, "status", "-c", config)
}

func TestALostTemporaryPasswordCanBeReplaced(t *testing.T) {
	hub, config := emulatedSite(t, emulator.Behaviour{}, annEntry)
	execute(t, exitDone, "sync", "-c", config)
	out := filepath.Join(t.TempDir(), "passwords.csv")
	issue := func(code int, args ...string) (password string) {
		execute(t, code, append([]string{"temp-passwords", "-c", config, "--out", out}, args...)...)
		text, err := os.ReadFile(out)
		if os.IsNotExist(err) {
			return "no file"
		}
		testbed.Must(t, os.Remove(out))
		return strings.TrimSpace(string(text[strings.LastIndexByte(string(text), ',')+1:]))
	}
	lost := issue(exitDone)
	testbed.Equal(t, "none issued", []string{issue(exitDone), issue(exitAttention, "ann"), issue(exitUsage, "--force")}, []string{"no file", "no file", "no file"})
	replaced := issue(exitDone, "--force", "ann")
	testbed.Equal(t, "sign-ins", []emulator.SignInResult{hub.SignIn("ann@example.com", lost), hub.SignIn("ann@example.com", replaced)},
		[]emulator.SignInResult{emulator.WrongPassword, emulator.MustChange})
}

func TestTheVersionAndExamples(t *testing.T) {
	byFlag, _ := execute(t, exitDone, "--version")
	byCommand, _ := execute(t, exitDone, "version")
	testbed.Equal(t, "version", byFlag, byCommand)

	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		testbed.Contains(t, command.Example, command.CommandPath())
		for example := range strings.Lines(command.Example) {
			found, flags, err := (&app{}).rootCommand().Find(strings.Fields(example)[1:])
			testbed.Must(t, err)
			testbed.Must(t, found.ParseFlags(flags))
		}
		for _, child := range command.Commands() {
			visit(child)
		}
	}
	visit((&app{}).rootCommand())
}
