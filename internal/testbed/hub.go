package testbed

import (
	"context"
	"sync"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"github.com/idbridge/idbridge/internal/emulator"
)

// What the emulators of tests accept.
const (
	PoolID = "ek0test"
	Domain = "example.com"
	// SecondDomain is another of the pool's.
	SecondDomain = "branch.example"
	Token        = "static-test-token"
)

// Hub is an emulator on a socket, which records the changes that it is sent.
type Hub struct {
	*emulator.Emulator
	Address string

	t      testing.TB
	mu     sync.Mutex
	writes []emulator.Call
	fault  func(emulator.Call) error
}

// StartHub starts an emulator with an empty pool.
func StartHub(t testing.TB, behaviour emulator.Behaviour, options ...grpc.ServerOption) *Hub {
	t.Helper()
	listener := Listen(t)
	hub := &Hub{
		Emulator: emulator.New(emulator.Options{PoolID: PoolID, Domains: []string{Domain, SecondDomain}, Token: Token, Behaviour: behaviour}),
		Address:  listener.Addr().String(), t: t,
	}
	hub.Intercept(hub.record)
	server := hub.Server(options...)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return hub
}

// RemoteHub is an emulator in another process, of which only Address, Dial and Admin work.
func RemoteHub(t testing.TB, address string) *Hub { return &Hub{Address: address, t: t} }

func (h *Hub) record(call emulator.Call) error {
	h.mu.Lock()
	fault := h.fault
	// The bridge always sends a key, and Admin never does.
	if emulator.IsChange(call.Method) && call.IdempotencyKey != "" {
		h.writes = append(h.writes, call)
	}
	h.mu.Unlock()
	if fault != nil {
		return fault(call)
	}
	return nil
}

// Fault has every call pass through a function that can fail it.
func (h *Hub) Fault(fault func(emulator.Call) error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.fault = fault
}

// TakeWrites returns the changes sent since it was last called.
func (h *Hub) TakeWrites() []emulator.Call {
	h.mu.Lock()
	defer h.mu.Unlock()
	writes := h.writes
	h.writes = nil
	return writes
}

// Dial returns a connection that carries the static token.
func (h *Hub) Dial() *grpc.ClientConn {
	h.t.Helper()
	connection, err := grpc.NewClient(h.Address, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
			return invoke(metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+Token), method, request, reply, conn, options...)
		}))
	Must(h.t, err)
	h.t.Cleanup(func() { _ = connection.Close() })
	return connection
}

// Admin returns a client with which a test plays a cloud administrator.
func (h *Hub) Admin() idp.UserServiceClient { return idp.NewUserServiceClient(h.Dial()) }

// AddUser creates a user behind the bridge's back, with the password "Cloud-pass-1".
func (h *Hub) AddUser(login, externalID string) *idp.User {
	h.t.Helper()
	_, err := h.Admin().Create(h.t.Context(), &idp.CreateUserRequest{
		UserpoolId: PoolID, Username: login, FullName: "Made in the cloud", ExternalId: externalID,
		Credentials: &idp.CreateUserRequest_PasswordSpec{PasswordSpec: &idp.PasswordSpec{Password: "Cloud-pass-1"}},
	})
	Must(h.t, err)
	Eventually(h.t, login+" is active", func() bool { return h.User(login).GetStatus() == idp.User_ACTIVE })
	return h.User(login)
}
