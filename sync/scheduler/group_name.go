package scheduler

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// listingAge is how long one listing of the organization's groups serves every worker.
const listingAge = 5 * time.Second

// groupListing tells who has a name. Names are unique in the whole
// organization, so the store cannot know them all.
type groupListing struct {
	mu     sync.Mutex
	at     time.Time
	byName map[string]*organizationmanager.Group
	// byReading has the pool's groups under each id that their external id may spell.
	byReading map[string]*organizationmanager.Group
}

// find returns the group with a folded name, and the pool's group whose external id spells a key.
func (l *groupListing) find(ctx context.Context, cloud Cloud, poolID, name, key string) (named, spelled *organizationmanager.Group, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.at) > listingAge {
		groups, err := cloud.Groups(ctx)
		if err != nil {
			return nil, nil, err
		}
		l.at, l.byName, l.byReading = time.Now(), map[string]*organizationmanager.Group{}, map[string]*organizationmanager.Group{}
		for _, group := range groups {
			l.byName[strings.ToLower(group.GetName())] = group
			if group.GetSubjectContainerId() == poolID {
				for _, reading := range mapping.Readings(group.GetExternalId()) {
					l.byReading[reading] = group
				}
			}
		}
	}
	return l.byName[name], l.byReading[key], nil
}

// findRespelled returns the group that another tool has made for this one, if any.
func (g *groupJob) findRespelled(ctx context.Context) (*organizationmanager.Group, error) {
	if g.Policies[g.stored.Group.Value.Source].Pushes || len(mapping.Spellings(g.key)) == 1 {
		return nil, nil
	}
	_, spelled, err := g.scheduler.groupNames.find(ctx, g.Cloud, g.PoolID, "", g.key)
	if spelled == nil {
		return nil, err
	}
	return g.Cloud.Group(ctx, spelled.GetId())
}

// keyOf returns the key of the group of ours that a listed one is, or else its external id in this pool.
func (g *groupJob) keyOf(ctx context.Context, listed *organizationmanager.Group) (string, error) {
	if listed.GetSubjectContainerId() != g.PoolID {
		return "", nil
	}
	if alias, err := ledger.GroupAliases.One(ctx, g.Store, listed.GetId()); err != nil || alias.Exists() {
		return alias.Value, err
	}
	groups, err := ledger.Groups.Get(ctx, g.Store, append([]string{listed.GetExternalId()}, mapping.Readings(listed.GetExternalId())...)...)
	return groups[max(slices.IndexFunc(groups, table.Record[plan.Group].Exists), 0)].ID, err
}

func (l *groupListing) outdate() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.at = time.Time{}
}

// nameUse is who has or claims a folded name.
type nameUse struct {
	claim table.Record[string]
	// ours is another group of ours, and unmanaged is a listed group that no source knows.
	ours      *plan.GroupInput
	unmanaged *organizationmanager.Group
}

func (g *groupJob) findUse(ctx context.Context, name string) (use nameUse, err error) {
	listed, _, err := g.scheduler.groupNames.find(ctx, g.Cloud, g.PoolID, name, "")
	if err != nil {
		return use, err
	}
	listedKey, err := g.keyOf(ctx, listed)
	if err = cmp.Or(err, table.Load(ctx, g.Store, ledger.GroupNames.Into(&use.claim, name))); err != nil {
		return use, err
	}
	cases, err := ledger.GroupCases(ctx, g.Store, listedKey, use.claim.Value)
	if err != nil {
		return use, err
	}
	// After the loss of the store, its worker may not have found its pool group yet.
	if account := &cases[0].Account.Value; account.ID == "" {
		account.PoolGroup = plan.ListedGroup(listed)
	}
	for _, found := range cases {
		if other := found.Input(g.Policies); found.Group.Exists() && other.Key != g.key && other.Claims(name) {
			use.ours = &other
			return use, nil
		}
	}
	if !cases[0].Group.Exists() {
		use.unmanaged = listed
	}
	return use, nil
}

// findHolder fills in who stands between the group and the name that it wants,
// and returns the claim on that name.
func (g *groupJob) findHolder(ctx context.Context, input *plan.GroupInput) (table.Record[string], error) {
	name := strings.ToLower(input.WantedName())
	if name == "" {
		return table.Record[string]{}, nil
	}
	use, err := g.findUse(ctx, name)
	if use.ours != nil {
		input.Holder = &plan.NameHolder{Ours: use.ours}
		input.Holder.RingBreaker, err = g.findRingBreaker(ctx, use.ours)
	} else if listed := use.unmanaged; listed != nil {
		// The listing may lag, and an adoption cannot be undone.
		listed, err = g.Cloud.Group(ctx, listed.GetId())
		if strings.EqualFold(listed.GetName(), name) && listed.GetId() != g.account.ID {
			container := listed.GetSubjectContainerId()
			input.Holder = &plan.NameHolder{PoolGroup: plan.ListedGroup(listed), ExternalID: listed.GetExternalId(), Elsewhere: container != "" && container != g.PoolID}
		}
	}
	return use.claim, err
}

// findRingBreaker follows who waits for whom, to see whether that leads back to this group.
func (g *groupJob) findRingBreaker(ctx context.Context, holder *plan.GroupInput) (string, error) {
	for ring := []string{g.key}; holder != nil && holder.WantedName() != "" && !slices.Contains(ring, holder.Key); {
		ring = append(ring, holder.Key)
		if strings.EqualFold(holder.WantedName(), g.account.Name) {
			return slices.Min(ring), nil
		}
		use, err := g.findUse(ctx, strings.ToLower(holder.WantedName()))
		if err != nil {
			return "", err
		}
		holder = use.ours
	}
	return "", nil
}
