// Package moves deals with people and groups that come back under new ids, as when a company
// changes or rebuilds its directory. It halts a source that shows this, and links the new ids
// to the old accounts when an administrator says that they are the same.
package moves

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Fields are those that people can be paired by.
func Fields() []mapping.Field {
	return []mapping.Field{mapping.Email, mapping.EmployeeID, mapping.Username}
}

// Source is one source, with what is stored of its move.
type Source struct {
	holds.Keeper
	Name string
	move table.Record[ledger.Move]
}

// Load returns a source whether or not it is moving.
func Load(ctx context.Context, rows store.Data, policies plan.Policies, name string) (Source, error) {
	s := Source{Keeper: holds.Keeper{Rows: rows, Policies: policies}, Name: name}
	var history table.Record[ledger.History]
	err := table.Load(ctx, rows, ledger.Moves.Into(&s.move, name), ledger.Histories.Into(&history, name))
	if !s.move.Exists() {
		s.move.Value.Since = history.Value.LastComplete.Finished
	}
	return s, err
}

// Moving reports whether the source is halted, or between the waves of a rematch.
func (s Source) Moving() bool { return s.move.Exists() }

// eachPrimary visits every id that is not linked to another's account. The visitor may return table.ErrStop.
func (s Source) eachPrimary(ctx context.Context, visit func(plan.Input) error) error {
	return ledger.People.Scan(ctx, s.Rows, nil, func(people []table.Record[plan.Person]) error {
		people = slices.DeleteFunc(people, func(person table.Record[plan.Person]) bool { return person.Value.Host != "" })
		cases, err := ledger.CasesOf(ctx, s.Rows, people)
		for index := 0; err == nil && index < len(cases); index++ {
			err = visit(cases[index].Input(s.Policies, s.Rows.Clock()))
		}
		return err
	})
}

// voiceOf returns a source's contributor to an account, whose Entry is nil if there is none.
func voiceOf(merged *plan.Merged, source string) plan.Contributor {
	if merged != nil {
		if index := slices.IndexFunc(merged.Voices, func(voice plan.Contributor) bool { return voice.Source == source }); index >= 0 {
			return merged.Voices[index]
		}
	}
	return plan.Contributor{}
}

// silentEntry returns a source's entry of the person that has no say in the account, with its key, or nil.
func silentEntry(input plan.Input, merged *plan.Merged, source string) (string, *plan.Entry) {
	for _, row := range input.Rows() {
		if entry := row.Person.Entry(source); entry != nil && entry.Removal == nil && voiceOf(merged, source).Key != row.Key {
			return row.Key, entry
		}
	}
	return "", nil
}

func isGone(voice plan.Contributor) bool {
	return voice.Entry != nil && voice.Reported().Removal != nil
}

// unsettled reports whether an entry has gone, and nobody has taken that for a departure yet.
func (s Source) unsettled(voice plan.Contributor) bool {
	switch {
	case !isGone(voice):
		return false
	case voice.Removal == nil:
		return true // it is held as stale
	case voice.Removal.Action == plan.RemoveKeeps:
		return s.sinceMove(voice.Removal.At)
	}
	return !voice.Left()
}

// lostInMove reports whether an entry that has gone may come back in a later wave.
func (s Source) lostInMove(voice plan.Contributor) bool {
	return s.unsettled(voice) || isGone(voice) && voice.LostInMove && s.Moving() && s.sinceMove(voice.Removal.At)
}

func (s Source) sinceMove(at time.Time) bool { return at.After(s.move.Value.Since) }

// markLost remembers that some entries went in the move, so that their accounts are not taken for leavers' once they are suspended.
func (s Source) markLost(ctx context.Context, keys []string) error {
	return ledger.People.Edit(ctx, s.Rows, keys, func(step *store.Step, old table.Record[plan.Person]) error {
		if entry := old.Value.Entry(s.Name); entry != nil && entry.Removal != nil && !entry.LostInMove {
			entry.LostInMove = true
			ledger.PutPerson(step, old, old.Value)
		}
		return nil
	})
}

func valueOf(fields mapping.Fields, field mapping.Field) string {
	return strings.ToLower(strings.TrimSpace(fields[field]))
}
