package runner

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

const (
	// assumedMinLength applies until the pool has answered once.
	assumedMinLength = 8
	policyAge        = time.Minute
	// policyWait is how long a request waits for a cloud that may be down.
	policyWait = time.Second
)

// passwordPolicy remembers the pool's minimum length. It is asked for only
// when a password comes, so that an idle daemon calls nobody.
type passwordPolicy struct {
	mu        sync.Mutex
	minLength int
	askedAt   time.Time
	// asking is closed when the latest question has its answer.
	asking chan struct{}
}

func (r *Runner) minPasswordLength(ctx context.Context) int {
	policy := &r.passwordPolicy
	policy.mu.Lock()
	if time.Since(policy.askedAt) > policyAge {
		policy.askedAt, policy.asking = time.Now(), make(chan struct{})
		go r.askPolicy(context.WithoutCancel(ctx), policy.asking)
	}
	asking, wait := policy.asking, time.Until(policy.askedAt.Add(policyWait))
	policy.mu.Unlock()

	select {
	case <-asking:
	case <-time.After(wait):
	}
	policy.mu.Lock()
	defer policy.mu.Unlock()
	return policy.minLength
}

// askPolicy starts from the stored answer, which outlasts a restart during an outage.
func (r *Runner) askPolicy(ctx context.Context, answered chan<- struct{}) {
	defer close(answered)
	ctx, cancel := context.WithTimeout(hub.WithUrgency(ctx), policyAge)
	defer cancel()
	learn := func(minLength int) {
		r.passwordPolicy.mu.Lock()
		defer r.passwordPolicy.mu.Unlock()
		r.passwordPolicy.minLength = minLength
	}
	var stored table.Record[int]
	if table.Load(ctx, r.Store, ledger.PoolFacts.Into(&stored, ledger.MinPasswordLength)) == nil && stored.Exists() {
		learn(stored.Value)
	}
	if pool, err := r.Cloud.Pool(ctx); err == nil {
		learn(minLengthOf(pool))
		_ = r.rememberPolicy(ctx, pool) // the next full run stores it too
	}
}

func (r *Runner) rememberPolicy(ctx context.Context, pool *idp.Userpool) error {
	return ledger.PoolFacts.Update(ctx, r.Store, ledger.MinPasswordLength, func(length *int) { *length = minLengthOf(pool) })
}

// minLengthOf returns the shortest password that the policy can allow.
func minLengthOf(pool *idp.Userpool) int {
	policy := pool.GetPasswordQualityPolicy()
	smart := policy.GetSmart()
	lengths := slices.DeleteFunc([]int64{
		policy.GetFixed().GetMinLength(), smart.GetOneClass(), smart.GetTwoClasses(), smart.GetThreeClasses(), smart.GetFourClasses(),
	}, func(length int64) bool { return length <= 0 })
	if len(lengths) > 0 {
		return int(slices.Min(lengths))
	}
	if legacy := policy.GetMinLength(); legacy > 0 { //nolint:staticcheck // older pools have only this
		return int(legacy)
	}
	return assumedMinLength
}
