package scheduler

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/sqlite"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// answer is what the scripted cloud does with one Submit or one poll. The zero value is success.
type answer struct {
	err error
	// running leaves the operation to be polled.
	running bool
	// made applies the change despite the error.
	made  bool
	delay time.Duration
}

// subjectKind sets up a person or a group whose one field is "old" in the pool and "new" in the source.
type subjectKind struct {
	workID           string
	update, deletion plan.Change
	put              func(step *store.Step, intent *plan.Intent)
	storedIntent     func(ctx context.Context, rows store.Rows) (*plan.Intent, error)
}

func userFields(title string) mapping.Fields {
	return mapping.Fields{mapping.Username: "ann@example.com", mapping.FullName: "Ann", mapping.JobTitle: title}
}

var subjectKinds = map[string]subjectKind{
	"person": {
		workID:   "key",
		update:   plan.Change{Action: plan.Update, UserID: "id", Fields: mapping.Fields{mapping.JobTitle: "new"}},
		deletion: plan.Change{Action: plan.Delete, UserID: "id"},
		put: func(step *store.Step, intent *plan.Intent) {
			ledger.People.Put(step, "key", plan.Person{Entries: []plan.Entry{{Source: "corp", User: mapping.User{Fields: userFields("new")}}}})
			ledger.Accounts.Put(step, "key", plan.Account{PoolUser: plan.PoolUser{ID: "id", Fields: userFields("old")}, Intent: intent})
		},
		storedIntent: func(ctx context.Context, rows store.Rows) (*plan.Intent, error) {
			account, err := ledger.Accounts.One(ctx, rows, "key")
			return account.Value.Intent, err
		},
	},
	"group": {
		workID:   ledger.GroupWork("key", false).ID,
		update:   plan.Change{Action: plan.UpdateGroup, GroupID: "id", Fields: mapping.Fields{mapping.GroupDescription: "new"}},
		deletion: plan.Change{Action: plan.DeleteGroup, GroupID: "id"},
		put: func(step *store.Step, intent *plan.Intent) {
			ledger.Groups.Put(step, "key", plan.Group{Source: "corp", Group: mapping.Group{Name: "sales", Description: "new"}})
			ledger.GroupAccounts.Put(step, "key", plan.GroupAccount{PoolGroup: plan.PoolGroup{ID: "id", Name: "sales", Description: "old"}, Intent: intent})
		},
		storedIntent: func(ctx context.Context, rows store.Rows) (*plan.Intent, error) {
			account, err := ledger.GroupAccounts.One(ctx, rows, "key")
			return account.Value.Intent, err
		},
	},
}

// scriptedCloud has one user and one group. It notes each call, and checks that its intent was stored first.
type scriptedCloud struct {
	Cloud
	t    *testing.T
	rows store.Rows
	kind subjectKind

	mu      sync.Mutex
	answers []answer
	value   string
	// keys are the idempotency keys so far. A call names its key by a letter.
	keys, calls []string
}

func (c *scriptedCloud) play(call string) answer {
	c.mu.Lock()
	c.calls = append(c.calls, call)
	var next answer
	if len(c.answers) > 0 {
		next, c.answers = c.answers[0], c.answers[1:]
	}
	if next.made || next.err == nil && !next.running {
		c.value = "new"
	}
	c.mu.Unlock()
	time.Sleep(next.delay)
	return next
}

func (c *scriptedCloud) Submit(ctx context.Context, key string, request proto.Message) (*hub.Operation, error) {
	if intent, err := c.kind.storedIntent(ctx, c.rows); err != nil || intent == nil || intent.IdempotencyKey != key {
		c.t.Errorf("%T is sent under %s, while the stored intent is %+v (%v)", request, key, intent, err)
	}
	if err := hub.AskPermit(ctx); err != nil {
		return nil, err
	}
	if !slices.Contains(c.keys, key) {
		c.keys = append(c.keys, key)
	}
	verb, _, _ := strings.Cut(strings.NewReplacer("User", " ", "Group", " ").Replace(string(proto.MessageName(request).Name())), " ")
	next := c.play(fmt.Sprintf("%s %c", verb, 'A'+slices.Index(c.keys, key)))
	if next.err != nil {
		return nil, next.err
	}
	return &hub.Operation{ID: "operation", Done: !next.running}, nil
}

func (c *scriptedCloud) Wait(ctx context.Context, operation *hub.Operation) error {
	if operation.Done {
		return nil
	}
	if intent, err := c.kind.storedIntent(ctx, c.rows); err != nil || intent == nil || intent.OperationID != operation.ID {
		c.t.Errorf("%s is polled, while the stored intent is %+v (%v)", operation.ID, intent, err)
	}
	return c.play("poll").err
}

func (c *scriptedCloud) read() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.calls = append(c.calls, "read")
	return c.value
}

func (c *scriptedCloud) User(context.Context, string) (*idp.User, error) {
	return &idp.User{Id: "id", ExternalId: "key", Status: idp.User_ACTIVE, Username: "ann@example.com", FullName: "Ann", JobTitle: c.read()}, nil
}

func (c *scriptedCloud) Group(context.Context, string) (*organizationmanager.Group, error) {
	return &organizationmanager.Group{Id: "id", ExternalId: "key", Name: "sales", Description: c.read()}, nil
}

// unrenewable is a store on which every lease runs out.
type unrenewable struct{ store.Store }

func (unrenewable) Extend(context.Context, []store.Lease, time.Duration) error {
	return errors.New("down")
}

// transition is one way through the state machine.
type transition struct {
	// begun, if set, returns the intent that an earlier worker has left.
	begun   func(subjectKind) *plan.Intent
	answers []answer
	// want has the calls, and then how it ends. wantOfGroup is set where a group differs.
	want, wantOfGroup string
}

var (
	running     = answer{running: true}
	refused     = &hub.Error{Class: hub.Refused, Code: codes.InvalidArgument}
	passing     = answer{err: &hub.Error{Class: hub.Transient, Code: codes.Internal}}
	lost        = answer{err: &hub.Error{Class: hub.Transient, Code: codes.NotFound, Ended: true, Lost: true}}
	failedLater = answer{err: &hub.Error{Class: hub.Transient, Code: codes.Internal, Ended: true}}
)

func unsent(kind subjectKind) *plan.Intent {
	return &plan.Intent{Change: kind.update, IdempotencyKey: "earlier"}
}

var transitions = map[string]transition{
	"done at once":                   {want: "Update A; new"},
	"done after polling":             {answers: []answer{running}, want: "Update A, poll; new"},
	"refused, and planned again":     {answers: []answer{{err: refused}}, want: "Update A, read; old, refused"},
	"refused within the operation":   {answers: []answer{running, {err: refused}}, want: "Update A, poll, read; old, refused"},
	"refused, being needless":        {answers: []answer{{err: refused, made: true}}, want: "Update A, read; new"},
	"a passing fault keeps the key":  {answers: []answer{passing}, want: "Update A, Update A, read; new"},
	"a fault that does not pass":     {answers: slices.Repeat([]answer{passing}, 9), want: "Update A, Update A, Update A, Update A; old, retrying, intent kept"},
	"a failed operation's key ends":  {answers: []answer{running, failedLater}, want: "Update A, poll, read, Update B; new"},
	"a slow operation is polled on":  {answers: []answer{running, passing}, want: "Update A, poll, poll, read; new"},
	"a lost operation is replayed":   {answers: []answer{running, lost}, want: "Update A, poll, Update A, read; new"},
	"but only once":                  {answers: []answer{running, lost, running, lost}, want: "Update A, poll, Update A, poll, read, Update B; new"},
	"an outage stops the workers":    {answers: []answer{{err: &hub.Error{Class: hub.Outage}}}, want: "Update A; old, stopped, intent kept"},
	"so does one during polling":     {answers: []answer{running, {err: &hub.Error{Class: hub.Outage}}}, want: "Update A, poll; old, stopped, intent kept"},
	"so does a bad token":            {answers: []answer{{err: &hub.Error{Class: hub.Denied, Code: codes.Unauthenticated}}}, want: "Update A; old, stopped"},
	"a call outlives its lease":      {answers: []answer{{delay: 2 * ledger.LeaseTerm}}, want: "Update A, Update A, read, read; new"},
	"resumed before it was answered": {begun: unsent, want: "Update A, read; new"},
	"a refused repeat is no failure": {begun: unsent, answers: []answer{{err: refused}}, want: "Update A, read, Update B; new"},
	"a quota": {
		answers: []answer{{err: &hub.Error{Class: hub.Quota, Code: codes.ResourceExhausted}}},
		want:    "Update A; old, quota", wantOfGroup: "Update A, read; old, quota",
	},
	"a missing role": {
		answers: []answer{{err: &hub.Error{Class: hub.Denied, Code: codes.PermissionDenied}}},
		want:    "Update A; old, stopped", wantOfGroup: "Update A, read; old, refused",
	},
	"resumed while it runs": {
		begun: func(kind subjectKind) *plan.Intent {
			return &plan.Intent{Change: kind.update, IdempotencyKey: "earlier", OperationID: "operation"}
		},
		want: "poll, read; new",
	},
	"a deletion that is no longer wanted": {
		begun: func(kind subjectKind) *plan.Intent {
			return &plan.Intent{Change: kind.deletion, IdempotencyKey: "earlier"}
		},
		want: "read, Update A; new",
	},
}

// run drains the queue, and describes what happened in the form of transition.want.
func (tr transition) run(t *testing.T, kind subjectKind, rehearse bool) string {
	t.Helper()
	ctx := t.Context()
	rows, err := sqlite.OpenScratch(ctx)
	testbed.Must(t, err)
	defer func() { testbed.Must(t, rows.Close()) }()
	step := store.Step{Enqueue: []store.Work{{ID: kind.workID}}}
	var begun *plan.Intent
	if tr.begun != nil {
		begun = tr.begun(kind)
	}
	kind.put(&step, begun)
	_, err = store.Apply(ctx, rows, step)
	testbed.Must(t, err)

	cloud := &scriptedCloud{t: t, rows: rows, kind: kind, answers: tr.answers, value: "old"}
	var ending []string
	stopped := New(Options{
		Store: unrenewable{rows}, Cloud: cloud, Policies: plan.Policies{"corp": {Groups: true}}, Workers: 2, Rehearse: rehearse,
		OnFailure: func(_ context.Context, failure ledger.Failure) {
			ending = append(ending, string(failure.Reasons[0].Kind))
		},
		OnChange: func(_ context.Context, event Event) {
			if rehearse {
				ending = append(ending, "planned "+event.Change.Detail())
			}
		},
	}).Drain(ctx)
	if stopped != nil {
		ending = append(ending, "stopped")
	}
	intent, err := kind.storedIntent(ctx, rows)
	testbed.Must(t, err)
	if intent != nil {
		ending = append(ending, "intent kept")
	}
	return strings.Join(cloud.calls, ", ") + "; " + strings.Join(append([]string{cloud.value}, ending...), ", ")
}

func TestEveryTransition(t *testing.T) {
	for name, tr := range transitions {
		for kindName, kind := range subjectKinds {
			t.Run(kindName+"/"+name, func(t *testing.T) {
				want := tr.want
				if kindName == "group" && tr.wantOfGroup != "" {
					want = tr.wantOfGroup
				}
				synctest.Test(t, func(t *testing.T) { testbed.Equal(t, "the calls and the end", tr.run(t, kind, false), want) })
			})
		}
	}
}

func TestARehearsalNeitherSendsNorPollsWhatARealRunBegan(t *testing.T) {
	for _, name := range []string{"resumed before it was answered", "resumed while it runs", "a deletion that is no longer wanted"} {
		synctest.Test(t, func(t *testing.T) {
			testbed.Equal(t, name, transitions[name].run(t, subjectKinds["person"], true), "read; old, planned job_title")
			testbed.Equal(t, name, transitions[name].run(t, subjectKinds["group"], true), "read, read; old, planned description")
		})
	}
}
