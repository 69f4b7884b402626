//go:build e2e

package bench

import (
	"context"
	"maps"
	"path"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// barePool only keeps users. The emulator's checks would be in both sides of a ratio, and flatter it.
type barePool struct {
	idp.UnimplementedUserServiceServer
	mu    sync.Mutex
	users []*idp.User
	calls map[string]int
}

func newBareBench(b *testing.B, storeKind string) bench {
	b.Helper()
	s, listener, pool := site.New(b, storeKind), testbed.Listen(b), &barePool{calls: map[string]int{}}
	server := grpc.NewServer(grpc.UnaryInterceptor(func(ctx context.Context, request any, call *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		pool.mu.Lock()
		defer pool.mu.Unlock()
		pool.calls[call.FullMethod]++
		return handle(ctx, request)
	}))
	idp.RegisterUserServiceServer(server, pool)
	idp.RegisterUserpoolServiceServer(server, bareUserpool{})
	go func() { _ = server.Serve(listener) }()
	forget := func() { // so that collecting its users takes no time from what follows
		server.Stop()
		pool.users = nil
	}
	b.Cleanup(forget)
	s.Hub = testbed.RemoteHub(b, listener.Addr().String())
	return bench{Site: s, users: s.Hub.Admin(), stopPool: forget, countCalls: func() map[string]int {
		pool.mu.Lock()
		defer pool.mu.Unlock()
		counts := map[string]int{}
		for method, count := range maps.All(pool.calls) {
			counts[strings.TrimPrefix(path.Ext(path.Dir(method)), ".")+"."+path.Base(method)] = count
		}
		return counts
	}}
}

func (p *barePool) Create(_ context.Context, r *idp.CreateUserRequest) (*operation.Operation, error) {
	user := &idp.User{
		Id: "user" + strconv.Itoa(len(p.users)), UserpoolId: r.GetUserpoolId(), Status: idp.User_ACTIVE, ExternalId: r.GetExternalId(), Username: r.GetUsername(),
		FullName: r.GetFullName(), GivenName: r.GetGivenName(), FamilyName: r.GetFamilyName(), Email: r.GetEmail(), PhoneNumber: r.GetPhoneNumber(),
		CompanyName: r.GetCompanyName(), Department: r.GetDepartment(), JobTitle: r.GetJobTitle(), EmployeeId: r.GetEmployeeId(),
	}
	p.users = append(p.users, user)
	response, err := anypb.New(user)
	return &operation.Operation{Id: "of-" + user.GetId(), Done: true, Result: &operation.Operation_Response{Response: response}}, err
}

func (p *barePool) List(_ context.Context, r *idp.ListUsersRequest) (*idp.ListUsersResponse, error) {
	start, _ := strconv.Atoi(r.GetPageToken())
	end := min(start+int(r.GetPageSize()), len(p.users))
	page := &idp.ListUsersResponse{Users: p.users[start:end]}
	if end < len(p.users) {
		page.NextPageToken = strconv.Itoa(end)
	}
	return page, nil
}

// ResolveExternalIds is asked only about newcomers.
//
//nolint:revive // the API's spelling
func (p *barePool) ResolveExternalIds(context.Context, *idp.ResolveExternalIdsRequest) (*idp.ResolveExternalIdsResponse, error) {
	return &idp.ResolveExternalIdsResponse{}, nil
}

type bareUserpool struct {
	idp.UnimplementedUserpoolServiceServer
}

func (bareUserpool) Get(_ context.Context, r *idp.GetUserpoolRequest) (*idp.Userpool, error) {
	return &idp.Userpool{Id: r.GetUserpoolId(), Status: idp.Userpool_ACTIVE}, nil
}
