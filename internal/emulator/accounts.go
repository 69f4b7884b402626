package emulator

import (
	"slices"
	"strings"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// account is one user. Its messages are replaced and never changed, since
// replies are encoded outside the lock.
type account struct {
	// user is nil once deleted.
	user *idp.User
	// listed is what a lagging List shows, until listedUntil.
	listed      *idp.User
	listedUntil time.Time

	hash       *idp.PasswordHash
	password   string
	mustChange bool
}

func (e *Emulator) loginKey(login string) string {
	if e.options.CaseSensitive {
		return login
	}
	return strings.ToLower(login)
}

// replace gives an account a new state, or deletes it if user is nil.
func (e *Emulator) replace(target *account, user *idp.User) {
	now := time.Now()
	if e.options.ListLag > 0 && now.After(target.listedUntil) {
		target.listed, target.listedUntil = target.user, now.Add(e.options.ListLag)
	}
	if old := target.user; old != nil {
		delete(e.byID, old.GetId())
		delete(e.byLogin, e.loginKey(old.GetUsername()))
		if e.byExternal[old.GetExternalId()] == target {
			delete(e.byExternal, old.GetExternalId())
		}
	}
	if target.user = user; user == nil {
		return
	}
	if e.options.LowerCaseLogins {
		user.Username = strings.ToLower(user.GetUsername())
	}
	user.UpdatedAt = timestamppb.New(now)
	e.byID[user.GetId()], e.byLogin[e.loginKey(user.GetUsername())] = target, target
	if user.GetExternalId() != "" {
		e.byExternal[user.GetExternalId()] = target
	}
}

func (e *Emulator) edit(target *account, modify func(*idp.User)) *idp.User {
	user := proto.CloneOf(target.user)
	modify(user)
	e.replace(target, user)
	return user
}

func expired(user *idp.User) bool {
	return user.GetExpiresAt() != nil && !user.GetExpiresAt().AsTime().After(time.Now())
}

// current returns an account's user, first suspending one who has expired.
func (e *Emulator) current(target *account) *idp.User {
	if target.user.GetStatus() == idp.User_ACTIVE && expired(target.user) {
		e.edit(target, func(user *idp.User) { user.Status = idp.User_SUSPENDED })
	}
	return target.user
}

func (e *Emulator) find(id string) (*account, error) {
	target := e.byID[id]
	if target == nil {
		return nil, status.Errorf(codes.NotFound, "user %s not found", id)
	}
	e.current(target)
	return target, nil
}

func (e *Emulator) checkPool(id string) error {
	if id != e.options.PoolID {
		return status.Errorf(codes.NotFound, "userpool %s not found", id)
	}
	return nil
}

func (e *Emulator) checkLogin(login string, owner *account) error {
	_, domain, _ := strings.Cut(login, "@")
	if !e.options.AnyDomain && !slices.ContainsFunc(e.options.Domains, func(own string) bool { return strings.EqualFold(own, domain) }) {
		return status.Errorf(codes.InvalidArgument, "domain %q is not one of the userpool's", domain)
	}
	if holder := e.byLogin[e.loginKey(login)]; holder != nil && holder != owner {
		return status.Error(codes.AlreadyExists, "a user with this username already exists")
	}
	return nil
}

func (e *Emulator) checkExternalID(id string) error {
	if e.byExternal[id] != nil && !e.options.DuplicateExternalIDs {
		return status.Error(codes.AlreadyExists, "a user with this external id already exists")
	}
	return nil
}

// Users returns the pool's users, in order of creation.
func (e *Emulator) Users() []*idp.User {
	e.mu.Lock()
	defer e.mu.Unlock()
	var users []*idp.User
	for _, target := range e.order {
		if user := e.current(target); user != nil {
			users = append(users, user)
		}
	}
	return users
}

// User returns the user with a login, or nil.
func (e *Emulator) User(login string) *idp.User {
	e.mu.Lock()
	defer e.mu.Unlock()
	if target := e.byLogin[e.loginKey(login)]; target != nil {
		return e.current(target)
	}
	return nil
}
