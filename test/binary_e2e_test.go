//go:build e2e

package test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

// binaryVariable tells the tests where the built binary is, and that they are
// inside their own network namespace.
const binaryVariable = "IDBRIDGE_TEST_BINARY"

// TestMain builds the binary, and runs the tests again in a network namespace
// that has only loopback. Samba's ports are fixed, and nothing can get out.
func TestMain(m *testing.M) {
	backends["redis"] = func(t testing.TB) backend {
		t.Helper()
		server := testbed.StartRedis(t)
		return backend{url: server.URL, folder: server.Folder, server: server.Server}
	}
	if os.Getenv(binaryVariable) != "" {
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
	build := exec.CommandContext(context.Background(), "go", "build", "-buildvcs=false", "-tags=profile", "-o", binary, "../cmd/idbridge")
	// A namespace of processes too, so that no server outlives a test that panics.
	tests := exec.CommandContext(context.Background(), "unshare",
		append([]string{"--net", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c", `ip link set lo up && "$@"; exit`, "sh"}, os.Args...)...)
	tests.Env = append(os.Environ(), binaryVariable+"="+binary, "TMPDIR="+folder)
	for _, command := range []*exec.Cmd{build, tests} {
		command.Stdout, command.Stderr = os.Stdout, os.Stderr
		if err := command.Run(); err != nil {
			return err
		}
	}
	return nil
}

// onEveryStore runs a test on a new site for each kind of store.
func onEveryStore(t *testing.T, body func(t *testing.T, s *site)) {
	t.Helper()
	for kind := range backends {
		t.Run(kind, func(t *testing.T) { body(t, newSite(t, kind)) })
	}
}

// process is a running idbridge.
type process struct {
	site           *site
	command        *exec.Cmd
	stdout, stderr testbed.Buffer
}

func (s *site) start(args ...string) *process {
	s.t.Helper()
	return s.startBinary(os.Getenv(binaryVariable), nil, args...)
}

func (s *site) startBinary(binary string, environment []string, args ...string) *process {
	s.t.Helper()
	started := &process{site: s}
	started.command = exec.CommandContext(s.t.Context(), binary, append(args, "--config", s.writeConfig())...)
	started.command.Env = append(os.Environ(), environment...)
	started.command.Stdout, started.command.Stderr = io.MultiWriter(&started.stdout, &s.log), io.MultiWriter(&started.stderr, &s.log)
	testbed.Must(s.t, started.command.Start())
	s.t.Cleanup(func() {
		if started.command.ProcessState == nil {
			_ = started.command.Wait()
			if s.t.Failed() {
				s.t.Logf("idbridge %s wrote:\n%s", args[0], &started.stderr)
			}
		}
	})
	return started
}

// wait checks the exit code, and returns all that the process printed.
func (p *process) wait(code int) string {
	p.site.t.Helper()
	_ = p.command.Wait()
	output := p.stdout.String() + p.stderr.String()
	if got := p.command.ProcessState.ExitCode(); got != code {
		p.site.t.Fatalf("%v exited with %d, not %d:\n%.5000s", p.command.Args[1:], got, code, output)
	}
	return output
}

func (p *process) signal(signal syscall.Signal) *process {
	p.site.t.Helper()
	testbed.Must(p.site.t, p.command.Process.Signal(signal))
	return p
}

func (p *process) kill() { p.signal(syscall.SIGKILL).wait(-1) }

func (p *process) stop() string {
	p.site.t.Helper()
	return p.signal(syscall.SIGTERM).wait(0)
}

func (p *process) awaitLog(text string) {
	p.site.t.Helper()
	testbed.Eventually(p.site.t, "the log has "+text, func() bool { return strings.Contains(p.stderr.String(), text) })
}

func (s *site) idbridge(code int, args ...string) string {
	s.t.Helper()
	return s.start(args...).wait(code)
}

func httpStatus(t *testing.T, url string) int {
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
