package ingest

import (
	"cmp"
	"context"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// AttributeCounts counts the entries of a read that have each attribute.
type AttributeCounts struct {
	counts   map[string]int
	sampleDN string
}

// Add counts one entry.
func (a *AttributeCounts) Add(entry connectors.Entry) {
	const maxNames = 1000 // an export can have any
	if a.counts == nil {
		a.counts, a.sampleDN = map[string]int{}, entry.DN
	}
	for name, values := range entry.Attributes {
		if len(values) > 0 && (len(a.counts) < maxNames || a.counts[name] > 0) {
			a.counts[name]++
		}
	}
	if entry.HasUserPassword {
		a.counts["userpassword"]++
	}
}

// attributeReviewer is a Directory that can test attributes against its schema and its access rules.
type attributeReviewer interface {
	Review(ctx context.Context, uses []connectors.AttributeUse) ([]connectors.AttributeFinding, error)
}

// Review returns what is wrong with those of some attributes that a whole read has found on no entry.
func (s Reader) Review(ctx context.Context, found AttributeCounts, uses []connectors.AttributeUse) ([]connectors.AttributeFinding, error) {
	reviewer, reviews := s.Directory.(attributeReviewer)
	if !reviews {
		return nil, nil
	}
	var unseen []connectors.AttributeUse
	for _, use := range uses {
		// With nobody in scope, only a filter can be to blame.
		use.SampleDN = found.sampleDN
		if found.counts[strings.ToLower(use.Name)] == 0 && (use.Unrequested || use.SampleDN != "") {
			unseen = append(unseen, use)
		}
	}
	return reviewer.Review(ctx, unseen)
}

// reviewFilter tests the attributes of the filters for people, once in a pass. It returns the worst finding, or none.
func (r *recorder) reviewFilter(ctx context.Context, sampleDN string) connectors.AttributeFinding {
	if r.filterFault != nil {
		return *r.filterFault
	}
	uses := slices.DeleteFunc(slices.Clone(r.Uses), func(use connectors.AttributeUse) bool { return !use.Filters })
	findings, err := r.Review(ctx, AttributeCounts{sampleDN: sampleDN}, uses)
	r.filterFault = &connectors.AttributeFinding{}
	if err != nil {
		r.absences.err = cmp.Or(r.absences.err, err)
		findings = []connectors.AttributeFinding{{Cause: "the filter's attributes could not be tested", Certain: true}}
	}
	for index := range findings {
		if !r.filterFault.Certain {
			r.filterFault = &findings[index]
		}
	}
	return *r.filterFault
}

// noteUnverified remembers an entry whose proposals rest on missing attributes, until the read has ended.
func (r *recorder) noteUnverified(id string, before *plan.Entry, after plan.Entry) {
	for _, proposal := range after.Proposals {
		if r.live || proposal.Doubt != "" || len(proposal.Unverified) == 0 {
			continue
		}
		if r.unverified == nil {
			r.unverified = map[string][]string{}
		}
		var edited []string
		if before != nil && after.Reported().Revision.Compare(before.Reported().Revision) == connectors.Newer {
			edited = proposal.Unverified
		}
		r.unverified[id] = append(r.unverified[id], edited...)
	}
}

// doubtLostAttributes marks the proposals that rest on an attribute which has
// gone from every entry at once. One entry that loses it alone is an ordinary
// edit, and so are several that have each been edited.
func (r *recorder) doubtLostAttributes(ctx context.Context, before map[string]int, now AttributeCounts) error {
	edits := map[string]int{}
	for _, attributes := range r.unverified {
		for _, attribute := range slices.Compact(slices.Sorted(slices.Values(attributes))) {
			edits[strings.ToLower(attribute)]++
		}
	}
	lost := func(attribute string, byNewRule bool) bool {
		name := strings.ToLower(attribute)
		return now.counts[name] == 0 && (byNewRule || before[name] > max(edits[name], 1))
	}
	return ledger.People.Edit(ctx, r.rows, slices.Collect(maps.Keys(r.unverified)), func(step *store.Step, old table.Record[plan.Person]) error {
		if entry := old.Value.Entry(r.Name); entry != nil {
			if doubted := entry.Doubting(lost); !reflect.DeepEqual(doubted, *entry) {
				ledger.PutPerson(step, old, old.Value.With(doubted, r.Policies))
			}
		}
		return nil
	})
}

// HiddenHashes is for a read that has shown no password hash at all. It tells whether an access rule is the cause.
func (s Reader) HiddenHashes(ctx context.Context, dn string) (problem mapping.Problem, hidden bool) {
	var rule string
	if directory, can := s.Directory.(interface {
		HiddenHashes(context.Context, string) string
	}); can {
		rule = directory.HiddenHashes(ctx, dn)
	}
	return mapping.Problem{
		Field: mapping.Password, Cause: "the bind account may read no password hash, so no password is synced", Cure: "give it this access rule: " + rule,
	}, rule != ""
}
