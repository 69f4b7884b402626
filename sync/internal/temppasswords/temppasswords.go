// Package temppasswords has the cloud issue temporary passwords to the people who
// were created without one that anybody knows.
package temppasswords

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// Issued is a password that is now in force.
type Issued struct {
	Login, FullName, Email string
	Password               secret.Text
}

// Passed is somebody who was given none, and why.
type Passed struct {
	Login  string `json:"login"`
	Reason string `json:"reason"`
	// Failed is set if they still need one.
	Failed bool `json:"failed"`
}

// Result counts those who were given a password, and lists the others who were considered.
type Result struct {
	Issued int      `json:"issued"`
	Passed []Passed `json:"passed_over"`
}

// Request says who is to get a password, and where it goes.
type Request struct {
	// Names are logins, emails or ids. With none, everybody who has never had a password is meant.
	Names []string
	// Force also replaces a password that one of Names has had, as when it is lost.
	Force bool
	// Begin is called once the names have been found, and before any password is issued.
	Begin func() error
	// Keep is never called concurrently. A person counts as having a password only after it has returned.
	Keep func(Issued) error
}

// choose returns the keys of the people who are meant.
func choose(ctx context.Context, opened *runner.Runner, names []string) (keys []string, err error) {
	for _, name := range names {
		own, err := inspect.Keys(ctx, opened, name)
		if err != nil {
			return nil, err
		}
		keys = append(keys, own[0])
	}
	if len(names) > 0 {
		return keys, nil
	}
	err = ledger.Accounts.Scan(ctx, opened.Store, nil, func(accounts []table.Record[plan.Account]) error {
		for _, account := range accounts {
			if account.Value.First != "" && !account.Value.Suspended {
				keys = append(keys, account.ID)
			}
		}
		return nil
	})
	return keys, err
}

type issuer struct {
	*runner.Runner
	keep  func(Issued) error
	force bool

	mu     sync.Mutex
	result Result
}

// Issue gives a password to each of some people who has never had one. The result is nil if it has not begun.
func Issue(ctx context.Context, opened *runner.Runner, actor string, request Request) (*Result, error) {
	if request.Force && len(request.Names) == 0 {
		return nil, yamlconfig.Errorf("--force replaces passwords that are in use, so name the people who are meant")
	}
	if opened.WritesBack() && len(request.Names) == 0 {
		return nil, yamlconfig.Errorf("with writeback, a temporary password replaces the one in the directory too, so name the people who are meant")
	}
	if pause, err := ledger.Pauses.One(ctx, opened.Store, ledger.Paused); err != nil || pause.Exists() {
		return nil, cmp.Or(err, errors.New(`idbridge is paused; run "idbridge resume" first`))
	}
	keys, err := choose(ctx, opened, request.Names)
	if err == nil {
		err = request.Begin()
	}
	if err == nil {
		err = opened.Act(ctx, actor, "temp-passwords", strings.Join(request.Names, " "), "for up to "+words.People(len(keys)), keys...)
	}
	if err != nil {
		return nil, err
	}
	i := &issuer{Runner: opened, keep: request.Keep, force: request.Force, result: Result{Passed: []Passed{}}}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(opened.Config.Hub.Concurrency)
	for _, key := range slices.Compact(slices.Sorted(slices.Values(keys))) {
		group.Go(func() error { return i.consider(ctx, key) })
	}
	err = group.Wait()
	slices.SortFunc(i.result.Passed, func(a, b Passed) int { return strings.Compare(a.Login, b.Login) })
	return &i.result, err
}

func (i *issuer) consider(ctx context.Context, key string) error {
	cases, err := ledger.Cases(ctx, i.Store, key)
	if err != nil {
		return err
	}
	input := cases[0].Input(i.Policies, i.Store.Clock())
	passed := Passed{Login: cmp.Or(ledger.Identify(input).Login, key)}
	passed.Reason, err = i.obstacle(ctx, input)
	if err == nil && passed.Reason == "" {
		err = i.issue(ctx, input)
	}
	// What concerns one person stops nobody else.
	if class := hub.ClassOf(err); class == hub.Refused || class == hub.Transient {
		passed.Reason, passed.Failed, err = err.Error(), true, nil
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	if passed.Reason != "" {
		i.result.Passed = append(i.result.Passed, passed)
	}
	return err
}

// obstacle says why somebody is to get no password, or nothing.
func (i *issuer) obstacle(ctx context.Context, input plan.Input) (string, error) {
	account, merged := input.Account, input.Merged()
	switch {
	case account.ID == "":
		return "has no account yet", nil
	case merged != nil && merged.Password != nil && merged.Password.Stamp != "" && (i.force || account.First != ""):
		return "gets the source's password, so change it there", nil
	case account.First == "" && !i.force:
		return "has had a password; --force replaces it", nil
	case merged == nil || merged.Disabled || merged.Departed() || account.Suspended:
		return "is suspended, or is in no source", nil
	case i.force:
		return "", nil
	}
	user, err := i.Cloud.User(ctx, account.ID)
	if err == nil && hasKnownPassword(user, account) {
		_, err = i.mark(ctx, input.Key, "")
		return "has been given a password in the cloud", err
	}
	return "", err
}

// hasKnownPassword goes by the date. A password that nobody knows is from about
// when the user was created, or from an attempt to issue one. An older one came as a hash.
func hasKnownPassword(user *idp.User, account plan.Account) bool {
	const margin = time.Minute
	set, created := user.GetPasswordCreatedAt().AsTime(), user.GetCreatedAt().AsTime()
	return user.GetPasswordCreatedAt().GetSeconds() != 0 &&
		(set.Before(created.Add(-margin)) || set.After(created.Add(margin)) && set.After(account.IssuingAt.Add(margin)))
}

func (i *issuer) issue(ctx context.Context, input plan.Input) error {
	spec, err := i.generate(ctx)
	if err != nil {
		return err
	}
	if needed, err := i.mark(ctx, input.Key, plan.FirstIssuing); !needed && !i.force || err != nil {
		return err
	}
	operation, err := i.Cloud.Submit(ctx, uuid.NewString(), &idp.SetOthersPasswordRequest{UserId: input.Account.ID, PasswordSpec: spec})
	if err == nil {
		err = i.Cloud.Wait(ctx, operation)
	}
	if failure, ok := errors.AsType[*hub.Error](err); ok && failure.Code == codes.PermissionDenied {
		failure.Cure = "give the service account a role that may reset passwords, such as organization-manager.userpools.userAdmin"
	}
	if err != nil {
		return err
	}
	fields := input.Account.Fields
	i.mu.Lock()
	if err = i.keep(Issued{fields[mapping.Username], fields[mapping.FullName], fields[mapping.Email], secret.NewText(spec.GetPassword())}); err == nil {
		i.result.Issued++
	}
	i.mu.Unlock()
	if err != nil {
		return err
	}
	_, err = i.mark(context.WithoutCancel(ctx), input.Key, "")
	return err
}

// generate returns a password that a spreadsheet shows as it is.
func (i *issuer) generate(ctx context.Context) (*idp.PasswordSpec, error) {
	const maxTries = 50
	for range maxTries {
		spec, err := i.Cloud.GeneratePassword(ctx)
		if password := spec.GetPassword(); err != nil || textfile.CSVCell(password) == password && !strings.HasPrefix(password, "'") {
			return spec, err
		}
	}
	return nil, errors.New("every password that the cloud generates would be taken for a formula in a spreadsheet")
}

// mark sets how far somebody is from their first password, and reports whether they still needed one.
func (i *issuer) mark(ctx context.Context, key string, state plan.FirstPassword) (needed bool, err error) {
	err = ledger.Accounts.Edit(ctx, i.Store, []string{key}, func(step *store.Step, old table.Record[plan.Account]) error {
		account := old.Value
		needed = account.First != ""
		switch {
		case needed && state == plan.FirstIssuing:
			account.First, account.IssuingAt = state, i.Store.Clock()
		case needed:
			account.First, account.IssuingAt = state, time.Time{}
		// A hash that a worker has sent meanwhile may have been overwritten, so it is sent again.
		case state == "" && account.Password != "":
			account.Password, step.Enqueue = plan.UnknownPassword, []store.Work{{ID: key, Urgent: true}}
		default:
			return nil
		}
		ledger.Accounts.Replace(step, old, account)
		return nil
	})
	return needed, err
}
