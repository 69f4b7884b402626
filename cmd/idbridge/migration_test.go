package main

import (
	"encoding/csv"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

func readSheet(t *testing.T, path string) map[string][]string {
	t.Helper()
	content, err := os.ReadFile(path)
	testbed.Must(t, err)
	info, err := os.Stat(path)
	testbed.Must(t, err)
	text, marked := strings.CutPrefix(string(content), "\ufeff")
	testbed.Equal(t, "the mark and the mode", []any{marked, info.Mode().Perm()}, []any{true, os.FileMode(0o600)})
	records, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	testbed.Must(t, err)
	rows := map[string][]string{}
	for _, record := range records[1:] {
		rows[strings.TrimSuffix(record[0], "@example.com")] = record
	}
	testbed.Equal(t, "a row for each", len(rows), len(records)-1)
	return rows
}

func TestAMigrationInWaves(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	export := func(title string) (text string) {
		for _, name := range []string{"eve", "dan", "cat", "bob", "ann"} {
			text += fmt.Sprintf("dn: uid=%s,dc=corp\nobjectClass: inetOrgPerson\nentryUUID: id-%[1]s\nuid: %[1]s\ncn: =Имя(%[1]s)\ntitle: %s\n\n", name, title)
		}
		return text
	}
	path := writeSite(t, fmt.Sprintf("endpoint: %q, token: %s", hub.Address, testbed.Token), export("Old"))
	folder := filepath.Dir(path)
	report := filepath.Join(folder, "report.csv")
	idbridge := func(code int, args ...string) string {
		t.Helper()
		stdout, stderr := execute(t, code, append(args, "--config", path)...)
		return stdout + stderr
	}
	outcomes := func() (all []string) {
		rows := readSheet(t, report)
		for _, name := range slices.Sorted(maps.Keys(rows)) {
			all = append(all, fmt.Sprintf("%s %s %.3s", rows[name][5], rows[name][6], rows[name][8]))
		}
		return all
	}
	idbridge(exitUsage, "sync", "--limit", "-1")
	idbridge(exitFailed, "sync", "--report", filepath.Join(folder, "absent", "report.csv"))
	first := hub.AddUser("ann@example.com", "")
	testbed.Contains(t, idbridge(exitDone, "plan", "--limit", "1"), "create bob@example.com") // ann would waste the place
	_, err := hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: first.GetId()})
	testbed.Must(t, err)
	testbed.Contains(t, idbridge(exitFailed, "plan", "--report", path), "is not replaced")
	idbridge(exitDiffers, "plan", "--limit", "2", "--detailed-exitcode", "--report", report)
	testbed.Equal(t, "the plan", outcomes(), []string{"create planned ", "create planned ", "create pending ", "create pending ", "create pending "})
	testbed.Contains(t, idbridge(exitDone, "sync", "--limit", "2"), "2 created", "later wave by --limit: 3 people")
	testbed.WriteFile(t, folder, "people.ldif", export("New")) // which queues everybody
	idbridge(exitDone, "sync", "--limit", "1", "--report", report)
	testbed.Equal(t, "the second wave", outcomes(), []string{"update done ek1", "update done ek1", "create done ek1", "create pending ", "create pending "})
	testbed.Equal(t, "a name", readSheet(t, report)["ann"][1], "'=Имя(ann)")
	squatter := hub.AddUser("eve@example.com", "")
	idbridge(exitAttention, "sync", "--report", report)
	testbed.Equal(t, "the rest", outcomes(), []string{"none unchanged ", "none unchanged ", "none unchanged ", "create done ek1", "create failed "})
	testbed.Contains(t, readSheet(t, report)["eve"][7], "unmanaged pool user")
	_, err = hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: squatter.GetId()})
	testbed.Must(t, err)
	idbridge(exitDone, "sync")
	idbridge(exitDone, "plan", "--detailed-exitcode")

	// Dan's password is set in the cloud, an hour after his account was made.
	_, err = hub.Admin().SetPasswordHash(t.Context(), &idp.SetPasswordHashRequest{UserId: hub.User("dan@example.com").GetId(), Hash: &idp.PasswordHash{
		PasswordHash: secret.NTHash("His-own").Reveal(), PasswordHashType: idp.PasswordHash_AD_MD4, CreatedAt: timestamppb.New(time.Now().Add(time.Hour)),
	}})
	testbed.Must(t, err)
	one, rest := filepath.Join(folder, "one.csv"), filepath.Join(folder, "rest.csv")
	idbridge(exitUsage, "temp-passwords")
	output := idbridge(exitDone, "temp-passwords", "--out", one, "ann")
	testbed.Contains(t, idbridge(exitFailed, "temp-passwords", "--out", one), "file exists")
	hub.Fault(func(call emulator.Call) error {
		if request, ok := call.Request.(*idp.SetOthersPasswordRequest); ok && request.GetUserId() == hub.User("eve@example.com").GetId() {
			return status.Error(codes.InvalidArgument, "not "+request.GetPasswordSpec().GetPassword())
		}
		return nil
	})
	output += idbridge(exitAttention, "temp-passwords", "--out", rest)
	testbed.Contains(t, output, "Issued 2 temporary passwords", "None for dan@example.com: has been given a password in the cloud", "not [redacted]")
	hub.Fault(nil)
	testbed.Contains(t, idbridge(exitAttention, "temp-passwords", "--out", filepath.Join(folder, "last.csv"), "ann", "eve"), "Issued 1 ", "ann@example.com: has had a password")
	idbridge(exitDone, "sync")
	issued := readSheet(t, rest)
	maps.Copy(issued, readSheet(t, one))
	testbed.Equal(t, "who got one", slices.Sorted(maps.Keys(issued)), []string{"ann", "bob", "cat"})
	for _, row := range issued {
		testbed.Equal(t, "sign-in", hub.SignIn(row[0], row[3]), emulator.MustChange)
		testbed.Equal(t, "the password is printed", strings.Contains(output, row[3]), false)
	}
	testbed.Equal(t, "dan", hub.SignIn("dan@example.com", "His-own"), emulator.SignedIn)
}
