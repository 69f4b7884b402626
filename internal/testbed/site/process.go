package site

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/testbed"
)

// MainPackage is the product's command.
const MainPackage = "github.com/idbridge/idbridge/cmd/idbridge"

// BinaryVariable tells the tests where the built binary is, and that they are
// inside their own network namespace.
const BinaryVariable = "IDBRIDGE_TEST_BINARY"

// Main is the TestMain of tests that run the binary. It builds that, and runs the tests again in a
// network namespace that has only loopback. Samba's ports are fixed, and nothing can get out.
func Main(m *testing.M) {
	if os.Getenv(BinaryVariable) != "" {
		os.Exit(m.Run())
	}
	if err := runIsolated(); err != nil {
		fmt.Fprintln(os.Stderr, "the end-to-end tests, which need root, failed:", err)
		os.Exit(1)
	}
}

func runIsolated() error {
	folder, err := os.MkdirTemp("", "idbridge-e2e-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(folder) }()
	binary := filepath.Join(folder, "idbridge")
	build := exec.CommandContext(context.Background(), "go", "build", "-buildvcs=false", "-ldflags=-w", "-tags=profile", "-o", binary, MainPackage)
	// A namespace of processes too, so that no server outlives a test that panics.
	tests := exec.CommandContext(context.Background(), "unshare",
		append([]string{"--net", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c", `ip link set lo up && "$@"; exit`, "sh"}, os.Args...)...)
	tests.Env = append(os.Environ(), BinaryVariable+"="+binary, "TMPDIR="+folder)
	for _, command := range []*exec.Cmd{build, tests} {
		command.Stdout, command.Stderr = os.Stdout, os.Stderr
		if err := command.Run(); err != nil {
			return err
		}
	}
	return nil
}

// OnEveryStore runs a test on a new site for each kind of store.
func OnEveryStore(t *testing.T, body func(t *testing.T, s *Site)) {
	t.Helper()
	for kind := range Backends {
		t.Run(kind, func(t *testing.T) { body(t, New(t, kind)) })
	}
}

// Process is a running idbridge.
type Process struct {
	site           *Site
	Command        *exec.Cmd
	Stdout, Stderr testbed.Buffer
}

func (s *Site) Start(args ...string) *Process {
	s.T.Helper()
	return s.StartBinary(os.Getenv(BinaryVariable), nil, args...)
}

func (s *Site) StartBinary(binary string, environment []string, args ...string) *Process {
	s.T.Helper()
	started := &Process{site: s}
	started.Command = exec.CommandContext(s.T.Context(), binary, append(args, "--config", s.WriteConfig())...)
	started.Command.Env = append(os.Environ(), environment...)
	started.Command.Stdout, started.Command.Stderr = io.MultiWriter(&started.Stdout, &s.Log), io.MultiWriter(&started.Stderr, &s.Log)
	if s.BeforeStart != nil {
		s.BeforeStart(started.Command)
	}
	testbed.Must(s.T, started.Command.Start())
	s.T.Cleanup(func() {
		if started.Command.ProcessState == nil {
			_ = started.Command.Wait()
			if s.T.Failed() {
				s.T.Logf("idbridge %s wrote:\n%s", args[0], &started.Stderr)
			}
		}
	})
	return started
}

// Wait checks the exit code, and returns all that the process printed.
func (p *Process) Wait(code int) string {
	p.site.T.Helper()
	_ = p.Command.Wait()
	output := p.Stdout.String() + p.Stderr.String()
	if got := p.Command.ProcessState.ExitCode(); got != code {
		p.site.T.Fatalf("%v exited with %d, not %d:\n%.5000s", p.Command.Args[1:], got, code, output)
	}
	return output
}

func (p *Process) Signal(signal syscall.Signal) *Process {
	p.site.T.Helper()
	testbed.Must(p.site.T, p.Command.Process.Signal(signal))
	return p
}

func (p *Process) Kill() { p.Signal(syscall.SIGKILL).Wait(-1) }

func (p *Process) Stop() string {
	p.site.T.Helper()
	return p.Signal(syscall.SIGTERM).Wait(0)
}

func (p *Process) AwaitLog(text string) {
	p.site.T.Helper()
	testbed.Eventually(p.site.T, "the log has "+text, func() bool { return strings.Contains(p.Stderr.String(), text) })
}

func (s *Site) Run(code int, args ...string) string {
	s.T.Helper()
	return s.Start(args...).Wait(code)
}

func HTTPStatus(t *testing.T, url string) int {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	testbed.Must(t, err)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0
	}
	testbed.Must(t, response.Body.Close())
	return response.StatusCode
}

// RunJSON runs a command that must succeed, and decodes what it prints.
func (s *Site) RunJSON(into any, args ...string) {
	s.T.Helper()
	command := s.Start(append(args, "--json")...)
	command.Wait(0)
	testbed.Must(s.T, json.Unmarshal([]byte(command.Stdout.String()), into))
}

// Problem is one of those that status lists.
type Problem struct{ Kind, Source, Cause, Cure string }

// Problems runs "status --check", and makes sure that its exit code goes with what it says.
func (s *Site) Problems() []Problem {
	s.T.Helper()
	command := s.Start("status", "--check", "--json")
	_ = command.Command.Wait()
	var status struct {
		Healthy  bool
		Problems []Problem
	}
	testbed.Must(s.T, json.Unmarshal([]byte(command.Stdout.String()), &status))
	testbed.Equal(s.T, "the exit code of status --check", command.Command.ProcessState.ExitCode(), map[bool]int{true: 0, false: 3}[status.Healthy])
	testbed.Equal(s.T, "healthy", status.Healthy, len(status.Problems) == 0)
	return status.Problems
}

// AwaitProblem waits for a problem of a kind whose cause or cure has a text.
func (s *Site) AwaitProblem(kind, text string) {
	s.T.Helper()
	testbed.Eventually(s.T, "there is a problem of kind "+kind+" with "+text, func() bool {
		time.Sleep(300 * time.Millisecond)
		return slices.ContainsFunc(s.Problems(), func(problem Problem) bool {
			return problem.Kind == kind && problem.Cure != "" && strings.Contains(problem.Cause+"; "+problem.Cure, text)
		})
	})
}

// AwaitHealthy waits until there is no problem.
func (s *Site) AwaitHealthy() {
	s.T.Helper()
	testbed.Eventually(s.T, "everything is healthy", func() bool {
		time.Sleep(300 * time.Millisecond)
		return len(s.Problems()) == 0
	})
}

// Within checks how long something takes.
func (s *Site) Within(limit time.Duration, what string, await func()) {
	s.T.Helper()
	began := time.Now()
	await()
	took := time.Since(began).Round(100 * time.Millisecond)
	if s.T.Logf("%s: %s", what, took); took > limit {
		s.T.Errorf("%s took %s, which is over %s", what, took, limit)
	}
}
