package membership

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Grant records that one of our users is in a pool group. It is what lets a
// member be left be, or be removed, when ListMembers does not show them.
type Grant struct {
	Key string `json:"key"`
	// Unsure is set when the user may or may not be there.
	Unsure bool `json:"unsure,omitempty"`
}

// Grants returns the table of a group's grants, by user id.
func Grants(group string) table.Of[Grant] { return table.Of[Grant]("grants/" + group) }

// Loss is the guard's answer to the taking of one person out of one group.
type Loss struct {
	ledger.Who
	// Key is the person's. The group's is Who.ExternalID.
	Key string `json:"key"`
	// The rest are as in plan.Decision.
	Hold     string    `json:"hold,omitempty"`
	Live     bool      `json:"live,omitempty"`
	Reason   string    `json:"reason,omitempty"`
	Since    time.Time `json:"since,omitzero"`
	Rejected bool      `json:"rejected,omitempty"`
	// Regain turns the question round: the pool's group has lost the member since a backup was taken, and would get them back.
	Regain bool `json:"regain,omitempty"`
}

// LossID returns the id in Losses for the keys of a group and a person.
func LossID(group, person string) string { return group + "\t" + person }

// ID returns the loss's id in Losses.
func (l Loss) ID() string { return LossID(l.ExternalID, l.Key) }

// Losses holds a loss from when the guard has seen it until it is made, or lapses.
const Losses table.Of[Loss] = "losses"

// Need is what has to be done about one person in one group.
type Need int

// The needs.
const (
	Nothing Need = iota
	// Wait is for a member whose account is about to be made.
	Wait
	Add
	Remove
	// Ask is for a removal that the guard has not let through.
	Ask
)

// Verdict is the need of one person.
type Verdict struct {
	plan.Member
	Need Need
	// UnderWay is set when a call may be making the account right now.
	UnderWay bool
	// MayBeHidden is set when ListMembers need not show the user.
	MayBeHidden bool
	// Loss is filled in whether or not it is stored.
	Loss table.Record[Loss]
}

// Roster answers for the members of one synced group, as the nesting was when it was made.
type Roster struct {
	data     store.Data
	policies plan.Policies
	group    ledger.GroupCase
	// nodes are the group and all that are nested in it, or none if it is being emptied.
	nodes map[string]bool
	// shared is set when some of them are another source's, which may list ids that no longer count.
	shared bool
}

// NewRoster returns a group's roster.
func NewRoster(ctx context.Context, data store.Data, policies plan.Policies, group ledger.GroupCase) (Roster, error) {
	roster := Roster{data: data, policies: policies, group: group, nodes: map[string]bool{}}
	if group.Group.Value.Removal != nil {
		return roster, nil
	}
	predecessors, err := ledger.Groups.Get(ctx, data, group.Group.Value.Predecessors...)
	// During a move in waves, the source that is being retired still has the members who have not moved yet.
	lists := slices.DeleteFunc(predecessors, func(old table.Record[plan.Group]) bool {
		return !policies[old.Value.Source].Groups || old.Value.Source == group.Group.Value.Source
	})
	roster.shared = len(lists) > 0
	for _, list := range append(lists, group.Group) {
		below, belowErr := newGraph(data).reach(ctx, list.Value.Source, list.ID, downwards)
		for _, id := range below {
			roster.nodes[node(list.Value.Source, id)] = true
		}
		err = cmp.Or(err, belowErr)
	}
	return roster, err
}

// Judge returns the verdict for each key, in order.
func (r Roster) Judge(ctx context.Context, keys []string) ([]Verdict, error) {
	cases, err := ledger.Primaries(ctx, r.data, keys...)
	if err != nil {
		return nil, err
	}
	listed, err := r.listed(ctx, cases)
	if err != nil {
		return nil, err
	}
	verdicts, standings := make([]Verdict, len(keys)), make([]plan.Standing, len(keys))
	grants, failures := make([]table.Record[Grant], len(keys)), make([]table.Record[ledger.Failure], len(keys))
	var reads []table.Read
	for index, found := range cases {
		verdict, account := &verdicts[index], found.Account.Value
		verdict.Member, standings[index] = found.Input(r.policies, r.data.Clock()).Standing(r.group.Group.Value.Source, func(key string) bool { return listed[key] })
		verdict.UnderWay = account.Intent != nil || account.Unsure
		verdict.MayBeHidden = verdict.UnderWay || account.Suspended || account.Fields.Expired(r.data.Clock())
		reads = append(reads, Losses.Into(&verdict.Loss, LossID(r.group.Group.ID, found.Person.ID)))
		if standings[index] == plan.Coming {
			reads = append(reads, ledger.Failures.Into(&failures[index], found.Person.ID))
		} else if account.ID != "" {
			reads = append(reads, Grants(r.group.Group.ID).Into(&grants[index], account.ID))
		}
	}
	if err := table.Load(ctx, r.data, reads...); err != nil {
		return nil, err
	}
	for index := range verdicts {
		verdict := &verdicts[index]
		if !verdict.Loss.Exists() {
			verdict.Loss.Value = r.loss(cases[index].Person.ID, verdict.Login)
		}
		verdict.Need = r.need(standings[index], grants[index], verdict.Loss)
		if failures[index].Exists() && !verdict.UnderWay {
			verdict.Need = Nothing // if they ever get an account, that wakes the group
		}
	}
	return verdicts, nil
}

func (r Roster) loss(key, login string) Loss {
	who := r.group.Who()
	who.Login = login
	return Loss{Who: who, Key: key}
}

// listed returns which of the cases' keys are members, at any depth.
func (r Roster) listed(ctx context.Context, cases []ledger.Case) (map[string]bool, error) {
	var keys []string
	for _, found := range cases {
		if found.Person.Exists() {
			keys = append(append(keys, found.Person.ID), found.Person.Value.Guests...)
		}
	}
	nodes, err := parentNodes(ctx, r.data, keys)
	listed := make(map[string]bool, len(keys))
	for index, own := range nodes {
		listed[keys[index]] = slices.ContainsFunc(own, func(name string) bool { return r.nodes[name] })
	}
	return listed, err
}

func (r Roster) need(standing plan.Standing, grant table.Record[Grant], loss table.Record[Loss]) Need {
	switch {
	case standing == plan.Coming:
		return Wait
	case standing == plan.Belongs && loss.Value.Regain && loss.Value.Hold != "":
		return Ask
	case standing == plan.Belongs && (!grant.Exists() || grant.Value.Unsure):
		return Add
	case standing == plan.Belongs, standing == plan.Untouched, !grant.Exists():
		return Nothing
	case standing == plan.LockedOut, r.group.Group.Value.Removal != nil, loss.Value.Regain, loss.Exists() && loss.Value.Hold == "":
		return Remove
	}
	return Ask
}

// Differences are the keys for which the source and the grants may disagree.
type Differences struct {
	Missing, Surplus []string
	// Granted is how many grants there are.
	Granted int
}

// Differences compares the whole group with its grants.
func (r Roster) Differences(ctx context.Context) (found Differences, err error) {
	granted := map[string]bool{}
	for name := range r.nodes {
		people, err := store.Whole(ctx, r.data, peopleIn(name))
		if err != nil {
			return found, err
		}
		for _, key := range people[0] {
			granted[key] = false
		}
	}
	err = Grants(r.group.Group.ID).Scan(ctx, r.data, nil, func(grants []table.Record[Grant]) error {
		found.Granted += len(grants)
		for _, grant := range grants {
			if _, listed := granted[grant.Value.Key]; !listed || r.shared {
				delete(granted, grant.Value.Key)
				found.Surplus = append(found.Surplus, grant.Value.Key)
			} else if !grant.Value.Unsure {
				granted[grant.Value.Key] = true
			}
		}
		return nil
	})
	for key, done := range granted {
		if !done {
			found.Missing = append(found.Missing, key)
		}
	}
	return found, err
}

// Each visits the verdicts for any number of keys, a batch at a time.
func (r Roster) Each(ctx context.Context, keys []string, visit func(keys []string, verdicts []Verdict) error) error {
	for batch := range slices.Chunk(keys, table.BatchSize) {
		verdicts, err := r.Judge(ctx, batch)
		if err == nil {
			err = visit(batch, verdicts)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// LossesOf returns the stored losses of a group.
func LossesOf(ctx context.Context, rows store.Rows, group string) (losses []Loss, err error) {
	elsewhere := func(id string) bool { return !strings.HasPrefix(id, LossID(group, "")) }
	err = Losses.Scan(ctx, rows, elsewhere, func(records []table.Record[Loss]) error {
		for _, record := range records {
			losses = append(losses, record.Value)
		}
		return nil
	})
	return losses, err
}

// Wipe forgets all that is known of a pool group's members, under a lease.
func Wipe(ctx context.Context, rows store.Rows, group string, lease *store.Lease) error {
	losses, err := LossesOf(ctx, rows, group)
	if err != nil {
		return err
	}
	step := store.Step{Lease: lease}
	for _, loss := range losses {
		Losses.Delete(&step, loss.ID())
	}
	if _, err := store.Apply(ctx, rows, step); err != nil {
		return err
	}
	return errors.Join(Grants(group).Clear(ctx, rows, lease), Leaving(group).Clear(ctx, rows, lease), Joining(group).Clear(ctx, rows, lease))
}
