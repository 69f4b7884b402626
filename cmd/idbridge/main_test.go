package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

// execute checks the exit code, and returns stdout and stderr.
func execute(t *testing.T, code int, args ...string) (string, string) {
	t.Helper()
	var stdout, stderr testbed.Buffer
	if got := run(t.Context(), args, &stdout, &stderr); got != code {
		t.Fatalf("%v exited with %d, not %d:\n%s%s", args, got, code, &stdout, &stderr)
	}
	return stdout.String(), stderr.String()
}

func TestDemo(t *testing.T) {
	stdout, _ := execute(t, exitDone, "demo", "--once")
	testbed.Contains(t, stdout, "Done: 6 created, 2 groups created, 7 members added.",
		"Plan: 1 to create, 2 to update, 1 to suspend, 2 to add to group, 2 to remove from group.", `"Тестова" -> "Шаблонова"`)

	stdout, _ = execute(t, exitDone, "demo", "--once", "--json")
	var document struct {
		Users  []demoUser
		Groups []emulator.Group
	}
	testbed.Must(t, json.Unmarshal([]byte(stdout), &document))
	testbed.Equal(t, "a user", document.Users[2], demoUser{"ivan@example.com", "Иван Образцов", "Lead engineer", "active", emulator.SignedIn})
	testbed.Equal(t, "the joined user", document.Users[0], demoUser{"anna.primerova@example.com", "Анна Примерова", "Managing director", "active", emulator.SignedIn})
	testbed.Equal(t, "sales", document.Groups[1].Members, []string{"nick.newcomer@example.com"})
}

func TestTheDemosCurlLineWorks(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var stdout, stderr testbed.Buffer
	exited := make(chan int, 1)
	go func() { exited <- run(ctx, []string{"demo"}, &stdout, &stderr) }()
	var line []string
	testbed.Eventually(t, "the line is printed", func() bool {
		line = regexp.MustCompile(`curl (\S+) -H 'Authorization: (.*?)' .* -d '(.*)'`).FindStringSubmatch(stdout.String())
		return line != nil
	})
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, line[1], strings.NewReader(line[3]))
	testbed.Must(t, err)
	request.Header.Set("Authorization", line[2])
	response, err := http.DefaultClient.Do(request)
	testbed.Must(t, err)
	testbed.Must(t, response.Body.Close())
	testbed.Equal(t, "status", response.StatusCode, http.StatusCreated)
	testbed.Eventually(t, "the user is created", func() bool { return strings.Contains(stderr.String(), "action=create login=sam.sample@example.com") })
	stop()
	testbed.Equal(t, "exit code", <-exited, exitDone)
}

func TestInitPrintsAConfigurationThatLoads(t *testing.T) {
	stdout, _ := execute(t, exitDone, "init")
	_, err := config.Load(testbed.WriteFile(t, t.TempDir(), "idbridge.yaml", stdout), func(string) (string, bool) { return "x", true })
	testbed.Must(t, err)
	stdout, _ = execute(t, exitDone, "version")
	testbed.Contains(t, stdout, "idbridge ", " go1.")
}

// writeSite writes a configuration and an export, and returns the former's path.
func writeSite(t *testing.T, hubSettings, export string) string {
	t.Helper()
	folder := t.TempDir()
	testbed.WriteFile(t, folder, "people.ldif", export)
	return testbed.WriteFile(t, folder, "idbridge.yaml", fmt.Sprintf(
		"hub: {userpool_id: %s, plaintext: true, %s}\nsources: [{name: corp, type: ldap, url: 'file:people.ldif', domain: example.com}]\n",
		testbed.PoolID, hubSettings))
}

const annEntry = "dn: uid=ann,dc=corp\nobjectClass: inetOrgPerson\nentryUUID: 1\nuid: ann\n\n"

func TestExitCodes(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	site := func(token, export string) string {
		return "--config=" + writeSite(t, fmt.Sprintf("endpoint: %q, token: %s", hub.Address, token), export)
	}
	good := site(testbed.Token, annEntry)
	for _, test := range []struct {
		code   int
		output string
		args   []string
	}{
		{exitUsage, "unknown command", []string{"nonsense"}},
		{exitUsage, "unknown flag", []string{"sync", "--nonsense"}},
		{exitUsage, "unknown command", []string{"completion", "nonsense"}},
		{exitUsage, "name a shell", []string{"completion"}},
		{exitUsage, "--all", []string{"approve", good}},
		{exitUsage, "idbridge init", []string{"sync", "--config", filepath.Join(t.TempDir(), "absent.yaml")}},
		{exitUsage, `no source named "other"`, []string{"sync", good, "--source", "other"}},
		{exitFailed, "does not accept the credentials", []string{"sync", site("wrong", annEntry)}},
		{exitFailed, "line 6", []string{"plan", site(testbed.Token, annEntry+"damage\n")}},
		{exitAttention, "the entry has no login", []string{"plan", site(testbed.Token, strings.Replace(annEntry, "uid: ann", "cn: Ann", 1))}},
		{exitDone, "1 to create", []string{"plan", good}},
		{exitDone, "Nothing has failed", []string{"retry", good}},
	} {
		stdout, stderr := execute(t, test.code, test.args...)
		testbed.Contains(t, stdout+stderr, test.output)
		if !strings.HasPrefix(test.output, "unknown") {
			stdout, _ = execute(t, test.code, append(test.args, "--json")...)
			testbed.Equal(t, fmt.Sprint(test.args, " prints one document"), json.Valid([]byte(stdout)), true)
		}
	}
}

func TestAStoreAndItsKey(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	path := writeSite(t, fmt.Sprintf("endpoint: %q, token: %s", hub.Address, testbed.Token), annEntry)
	execute(t, exitDone, "plan", "--config", path)
	files, err := os.ReadDir(filepath.Dir(path))
	testbed.Must(t, err)
	testbed.Equal(t, "files after a plan", len(files), 2)

	execute(t, exitDone, "sync", "--config", path)
	testbed.Must(t, os.Remove(filepath.Join(filepath.Dir(path), "idbridge.key")))
	_, stderr := execute(t, exitFailed, "sync", "--config", path)
	testbed.Contains(t, stderr, "idbridge.key, is missing")
}

func TestTheEmulatorCommand(t *testing.T) {
	address, keyFile := testbed.FreeAddress(t), filepath.Join(t.TempDir(), "key.json")
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var output testbed.Buffer
	exited := make(chan int, 1)
	go func() {
		exited <- run(ctx, []string{"emulator", "--listen", address, "--userpool-id", testbed.PoolID, "--key-file", keyFile, "--quota", "1"}, &output, &output)
	}()
	testbed.Eventually(t, "it listens", func() bool { return strings.Contains(output.String(), address) })

	export := annEntry + strings.NewReplacer("ann", "bob", ": 1", ": 2").Replace(annEntry)
	stdout, _ := execute(t, exitAttention, "sync", "--config", writeSite(t, fmt.Sprintf("endpoint: %q, key_file: %q", address, keyFile), export))
	testbed.Contains(t, stdout, "Done: 1 created.", "Failed (quota)")
	stop()
	testbed.Equal(t, "exit code", <-exited, exitDone)
}

func TestTextFromADirectoryCannotDriveTheTerminal(t *testing.T) {
	testbed.Equal(t, "text", plain("Иван\x1b[2J\nforged\u202e"), `Иван\x1b[2J\nforged\u202e`)
}

func TestProgressBar(t *testing.T) {
	var screen strings.Builder
	(&progressBar{out: &screen}).show("applying", 10, 30)
	testbed.Equal(t, "line", screen.String(), eraseLine+"applying [##########--------------------] 10/30")
	screen.Reset()
	newProgressBar(&screen).show("applying", 10, 30)
	testbed.Equal(t, "output that is not to a terminal", screen.String(), "")
}

func TestEveryCommandAndFlagIsDocumented(t *testing.T) {
	var reference string
	for _, page := range []string{"operating", "emulator"} {
		text, err := os.ReadFile("../../docs/" + page + ".md")
		testbed.Must(t, err)
		reference += string(text)
	}
	flags := map[string]bool{"--help": true, "--version": true}
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		if command.HasParent() {
			testbed.Contains(t, reference, "`"+strings.TrimPrefix(command.CommandPath(), "idbridge "))
		}
		command.LocalFlags().VisitAll(func(flag *pflag.Flag) { flags["--"+flag.Name] = true })
		for _, child := range command.Commands() {
			visit(child)
		}
	}
	visit((&app{}).rootCommand())
	documented := map[string]bool{}
	for _, found := range regexp.MustCompile(`(--[a-z][a-z-]+)`).FindAllString(strings.ReplaceAll(reference, "--data-urlencode", ""), -1) {
		documented[found] = true
	}
	testbed.Equal(t, "the flags in the docs", documented, flags)
}

func TestCompletion(t *testing.T) {
	stdout, _ := execute(t, exitDone, "completion", "bash")
	testbed.Contains(t, stdout, "__start_idbridge")
	stdout, _ = execute(t, exitDone, "__complete", "sync", "--config", writeSite(t, "endpoint: 127.0.0.1:1, token: x", ""), "--source", "")
	testbed.Contains(t, stdout, "corp\n")
}
