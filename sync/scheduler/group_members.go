package scheduler

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// maxDeltas is the most members that one call takes.
const maxDeltas = 1000

// memberWork is what a group's job keeps between rounds.
type memberWork struct {
	// batch shrinks when a call is refused, until the member to blame is found.
	batch int
	// skipped holds the users whose change has been refused.
	skipped map[string]bool
	// listed is what the last ListMembers showed, once a refusal has made us ask.
	listed map[string]bool
	// doubted is set after the first refusal.
	doubted bool
	// hidden holds the users of the last round whom ListMembers need not show.
	hidden map[string]bool
	// made is set when the last batch has gone through.
	made bool
	// rescanned is set once every member has been looked at.
	rescanned bool
}

// memberState is how a round ended.
type memberState int

const (
	settled memberState = iota
	// advanced means that something was done, and there may be more.
	advanced
	// waiting means that all that is left is accounts that are being made.
	waiting
	// demoted means that the urgent part is done, and the rest is for the other lane.
	demoted
)

// advanceMembers does the most pressing thing that the members need. Removals come first.
func (g *groupJob) advanceMembers(ctx context.Context) (memberState, error) {
	roster, err := membership.NewRoster(ctx, g.Store, g.Policies, g.stored)
	if err != nil {
		return settled, err
	}
	if g.audit.Exists() && g.doubted {
		return advanced, g.auditMembers(ctx, roster)
	}
	urgent, err := g.round(hub.WithUrgency(ctx), roster, membership.Leaving(g.key))
	switch {
	case err != nil, urgent == advanced:
		return advanced, err
	case g.audit.Exists() && !g.lease.Urgent:
		return advanced, g.auditMembers(ctx, roster)
	// A refused change has lost its mark.
	case g.rescan.Exists(), g.failure.Exists() && !g.rescanned:
		return advanced, g.rescanMembers(ctx, roster)
	case g.lease.Urgent:
		more := g.audit.Exists() || urgent == waiting
		err := membership.Joining(g.key).Scan(ctx, g.Store, nil, func([]table.Record[struct{}]) error {
			more = true
			return table.ErrStop
		})
		if more && len(g.refused) == 0 {
			return demoted, err
		}
	}
	state, err := g.round(ctx, roster, membership.Joining(g.key))
	if state == settled {
		state = urgent
	}
	return state, err
}

// round is what one pass over a table of marks has found.
type round struct {
	marks         membership.Marks
	removes, adds []plan.Member
	// behind has the marks of each user who is in one of those lists.
	behind    map[string][]table.Record[struct{}]
	undecided []membership.Loss
	// done has a step for each mark that needs nothing.
	done    []store.Step
	waiting bool
}

func (r *round) clear(mark table.Record[struct{}]) {
	var step store.Step
	r.marks.Expect(&step, mark) // one that has been set again stays
	r.marks.Delete(&step, mark.ID)
	r.done = append(r.done, step)
}

func (g *groupJob) flush(ctx context.Context, r *round) error {
	for index := range r.done {
		r.done[index].Lease = &g.lease
	}
	_, err := table.Commit(ctx, g.Store, make([]string, len(r.done)), r.done)
	r.done = nil
	return err
}

// round looks at marks until it has a batch, and sends that.
func (g *groupJob) round(ctx context.Context, roster membership.Roster, marks membership.Marks) (memberState, error) {
	r := &round{marks: marks, behind: map[string][]table.Record[struct{}]{}}
	g.hidden = map[string]bool{}
	err := marks.Scan(ctx, g.Store, nil, func(found []table.Record[struct{}]) error {
		for batch := range slices.Chunk(found, min(max(g.batch, 20), table.BatchSize)) {
			verdicts, err := roster.Judge(ctx, table.IDs(batch))
			for index, verdict := range verdicts {
				g.sort(r, batch[index], verdict)
			}
			if err = cmp.Or(err, g.flush(ctx, r)); err != nil {
				return err
			}
			if max(len(r.removes), len(r.adds)) >= g.batch {
				return table.ErrStop
			}
		}
		return nil
	})
	switch {
	case err != nil:
		return settled, err
	case len(r.undecided) > 0:
		hold, err := g.keeper().DecideLiveLosses(ctx, r.undecided)
		g.announce(hold)
		return advanced, err
	case len(r.removes) > 0:
		return advanced, g.sendMembers(ctx, r, plan.RemoveMembers, r.removes)
	case len(r.adds) >= g.batch, len(r.adds) > 0 && (!r.waiting || g.waited >= groupPatience):
		return advanced, g.sendMembers(ctx, r, plan.AddMembers, r.adds)
	case r.waiting:
		return waiting, nil
	}
	return settled, nil
}

func (g *groupJob) sort(r *round, mark table.Record[struct{}], verdict membership.Verdict) {
	need, list, action := verdict.Need, &r.adds, plan.AddMembers
	if need == membership.Remove {
		list, action = &r.removes, plan.RemoveMembers
	}
	if verdict.Loss.Exists() && need != membership.Remove && need != membership.Ask {
		var lapse store.Step
		membership.Losses.Delete(&lapse, verdict.Loss.ID)
		r.done = append(r.done, lapse)
	}
	switch {
	// Somebody whose account has not been begun wakes the group when it is.
	case need == membership.Wait && (verdict.UnderWay || g.waited < groupPatience):
		r.waiting = true
	case need == membership.Ask && !verdict.Loss.Exists():
		r.undecided = append(r.undecided, verdict.Loss.Value)
	case need != membership.Add && need != membership.Remove, g.skipped[verdict.UserID], g.isRefused(action):
		r.clear(mark)
	default:
		if len(r.behind[verdict.UserID]) == 0 {
			*list = append(*list, verdict.Member)
		}
		r.behind[verdict.UserID], g.hidden[verdict.UserID] = append(r.behind[verdict.UserID], mark), verdict.MayBeHidden
	}
}

func (g *groupJob) sendMembers(ctx context.Context, r *round, action plan.Action, members []plan.Member) error {
	members = members[:min(len(members), g.batch)]
	g.made = false
	if err := g.begin(ctx, plan.Change{Action: action, GroupID: g.account.ID, Members: members}, table.Record[string]{}); err != nil || !g.made {
		return err
	}
	for _, member := range members {
		for _, mark := range r.behind[member.UserID] {
			r.clear(mark)
		}
	}
	return g.flush(ctx, r)
}

// stageMade records a change of members that has succeeded.
func (g *groupJob) stageMade(step *store.Step, change plan.Change) {
	g.made = true
	for _, member := range change.Members {
		if change.Action == plan.AddMembers {
			membership.Grants(g.key).Put(step, member.UserID, membership.Grant{Key: member.Key})
			continue
		}
		// A removal is made under the primary's key, which is also the loss's.
		membership.Grants(g.key).Delete(step, member.UserID)
		membership.Losses.Delete(step, membership.LossID(g.key, member.Key))
	}
}

// failMembers deals with a refused batch. Whether the cloud minds the adding of
// a present member or the removing of an absent one is not documented, nor how it
// would say so.
func (g *groupJob) failMembers(ctx context.Context, failure *hub.Error, refused refusal) error {
	change := refused.change
	member, adding := change.Members[0], change.Action == plan.AddMembers
	if err := g.abandon(ctx); err != nil {
		return err
	}
	var step store.Step
	switch single := len(change.Members) == 1; {
	case !slices.Contains([]codes.Code{codes.NotFound, codes.AlreadyExists, codes.InvalidArgument, codes.FailedPrecondition}, failure.Code):
		g.refused = append(g.refused, refused)
	case single && (adding && failure.Code == codes.AlreadyExists || !adding && failure.Code == codes.NotFound):
		g.stageMade(&step, change)
	case !g.doubted:
		g.doubted, g.fresh = true, false
		ledger.Audits.Put(&step, g.key, ledger.Audit{})
	case !single:
		g.batch = len(change.Members) / 2
	case adding && failure.Code == codes.NotFound:
		g.skipped[member.UserID] = true
		return g.doubtUser(ctx, member.UserID)
	case adding && g.hidden[member.UserID], !adding && g.listed != nil && !g.listed[member.UserID]:
		g.stageMade(&step, change)
	default:
		refused.change, refused.reason.Cause = plan.Change{}, fmt.Sprintf("member %s: %s", member.Login, refused.reason.Cause)
		g.skipped[member.UserID], g.refused = true, append(g.refused, refused)
	}
	return g.become(ctx, step, g.account, true)
}

// doubtUser has a person's worker look for a user whom the cloud does not know.
// If that makes a new one, the group is woken.
func (g *groupJob) doubtUser(ctx context.Context, userID string) error {
	var key table.Record[string]
	if err := table.Load(ctx, g.Store, ledger.Users.Into(&key, userID)); err != nil || !key.Exists() {
		return err
	}
	return ledger.Doubt(ctx, g.Store, []string{key.Value})
}
