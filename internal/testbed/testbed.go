// Package testbed starts what tests run against: real slapd, Samba and Redis
// servers, a scripted LDAP server, the emulator, and a certificate authority.
// Everything listens on loopback and ends with its test. A missing program
// fails the test; "make test" installs them all.
package testbed

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should happen at once.
// It is generous, since no test is a measure of speed.
const Patience = 60 * time.Second

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// WriteFile writes a file into a folder, and returns its path.
func WriteFile(t testing.TB, folder, name, content string) string {
	t.Helper()
	path := filepath.Join(folder, name)
	Must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// Listen listens on a free loopback port until the test ends.
func Listen(t testing.TB) net.Listener {
	t.Helper()
	listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

var portsTaken atomic.Int64

// FreeAddress returns a loopback address on which nothing listens. Its port is
// below those that the kernel hands out, so that nothing else takes it before
// a server starts, or while one is stopped.
func FreeAddress(t testing.TB) string {
	t.Helper()
	const first, count = 10_000, 20_000
	for range 100 {
		address := fmt.Sprintf("127.0.0.1:%d", first+(int64(os.Getpid())*499+portsTaken.Add(1))%count)
		// The tests of other packages run at the same time, and would use each other's servers.
		// Holding the UDP port of the same number keeps them off this one, even while it is closed.
		reservation, err := new(net.ListenConfig).ListenPacket(t.Context(), "udp", address)
		if err != nil {
			continue
		}
		t.Cleanup(func() { _ = reservation.Close() })
		// A trial listener could live on in a child that is being forked, and pass for the server.
		socket, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", address)
		if err != nil {
			return address
		}
		Must(t, socket.Close())
	}
	t.Fatal("no port is free")
	return ""
}

// Buffer is a bytes.Buffer that a process can write while a test reads.
type Buffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *Buffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(data)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}

func command(t testing.TB, name string, args ...string) *exec.Cmd {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		if path, err = exec.LookPath("/usr/sbin/" + name); err != nil {
			t.Fatalf("%s is not installed; \"make test\" installs it", name)
		}
	}
	return exec.CommandContext(context.WithoutCancel(t.Context()), path, args...)
}

// RunTool runs a program that must succeed.
func RunTool(t testing.TB, name string, args ...string) {
	t.Helper()
	if output, err := command(t, name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", name, err, output)
	}
}

// Server is a process that can be stopped and started again.
type Server struct {
	t         testing.TB
	name      string
	args      []string
	addresses []string
	process   *exec.Cmd
	exited    chan struct{}
}

func startServer(t testing.TB, addresses []string, name string, args ...string) *Server {
	t.Helper()
	server := &Server{t: t, name: name, args: args, addresses: addresses}
	t.Cleanup(server.Stop)
	server.Start()
	return server
}

// Start runs the server, and waits until it listens.
func (s *Server) Start() {
	s.t.Helper()
	var output Buffer
	process, exited := command(s.t, s.name, s.args...), make(chan struct{})
	process.Stdout, process.Stderr, process.WaitDelay = &output, &output, time.Second
	Must(s.t, process.Start())
	s.process, s.exited = process, exited
	go func() {
		_ = process.Wait()
		close(exited)
	}()
	for _, address := range s.addresses {
		Eventually(s.t, s.name+" listens on "+address, func() bool {
			select {
			case <-exited:
				s.t.Fatalf("%s exited:\n%s", s.name, &output)
			default:
			}
			socket, err := (&net.Dialer{}).DialContext(context.WithoutCancel(s.t.Context()), "tcp", address)
			return err == nil && socket.Close() == nil
		})
	}
}

// Stop ends the server, by force if it does not go within seconds.
func (s *Server) Stop() {
	if s.process == nil {
		return
	}
	_ = s.process.Process.Signal(syscall.SIGTERM)
	select {
	case <-s.exited:
	case <-time.After(5 * time.Second):
		_ = s.process.Process.Kill()
		<-s.exited
	}
	s.process = nil
}

// Kill ends the server with no warning.
func (s *Server) Kill() {
	_ = s.process.Process.Kill()
	s.Stop()
}

// shortTempDir is for servers with Unix sockets, whose addresses t.TempDir's long names would not fit.
func shortTempDir(t testing.TB) string {
	t.Helper()
	folder, err := os.MkdirTemp("", "s") //nolint:usetesting // as above
	Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(folder) })
	return folder
}
