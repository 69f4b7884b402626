package scheduler

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store/table"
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
}

func (l *groupListing) find(ctx context.Context, cloud Cloud, name string) (*organizationmanager.Group, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.at) > listingAge {
		groups, err := cloud.Groups(ctx)
		if err != nil {
			return nil, err
		}
		l.at, l.byName = time.Now(), make(map[string]*organizationmanager.Group, len(groups))
		for _, group := range groups {
			l.byName[strings.ToLower(group.GetName())] = group
		}
	}
	return l.byName[name], nil
}

func (l *groupListing) outdate() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.at = time.Time{}
}

// findHolder fills in who stands between the group and the name that it wants,
// and returns the claim on that name.
func (g *groupJob) findHolder(ctx context.Context, input *plan.GroupInput) (claim table.Record[string], err error) {
	name := strings.ToLower(input.WantedName())
	if name == "" {
		return claim, nil
	}
	listed, err := g.scheduler.groupNames.find(ctx, g.Cloud, name)
	if err == nil {
		err = table.Load(ctx, g.Store, ledger.GroupNames.Into(&claim, name))
	}
	if err != nil {
		return claim, err
	}
	listedKey := ""
	if listed.GetSubjectContainerId() == g.PoolID {
		listedKey = listed.GetExternalId()
	}
	cases, err := ledger.GroupCases(ctx, g.Store, listedKey, claim.Value)
	if err != nil {
		return claim, err
	}
	// After the loss of the store, its worker may not have found its pool group yet.
	if account := &cases[0].Account.Value; account.ID == "" {
		account.PoolGroup = plan.ListedGroup(listed)
	}
	for _, found := range cases {
		if other := found.Input(g.Policies); found.Group.Exists() && other.Key != g.key && other.Claims(name) {
			input.Holder = &plan.NameHolder{Ours: &other}
			return claim, nil
		}
	}
	_, rehearsed := g.scheduler.rehearsed.Load(ledger.GroupWork(listedKey, false).ID)
	if listed == nil || cases[0].Group.Exists() || rehearsed {
		return claim, nil
	}
	// The listing may lag, and an adoption cannot be undone.
	if listed, err = g.Cloud.Group(ctx, listed.GetId()); strings.EqualFold(listed.GetName(), name) && listed.GetId() != g.account.ID {
		container := listed.GetSubjectContainerId()
		input.Holder = &plan.NameHolder{PoolGroup: plan.ListedGroup(listed), ExternalID: listed.GetExternalId(), Elsewhere: container != "" && container != g.PoolID}
	}
	return claim, err
}
