package survey

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// followSpellings replaces each external id that spells a person's GUID in another way with their key and case.
func (s *surveyor) followSpellings(ctx context.Context, keys []string, cases []ledger.Case) error {
	var readings []string
	var positions []int
	for index, found := range cases {
		if !found.Person.Exists() {
			for _, reading := range mapping.Readings(keys[index]) {
				readings, positions = append(readings, reading), append(positions, index)
			}
		}
	}
	candidates, err := ledger.Cases(ctx, s.Rows, readings...)
	for index, found := range candidates {
		if input := found.Input(s.Policies, time.Time{}); input.MayBeRespelled() && !input.HasAccount() {
			keys[positions[index]], cases[positions[index]] = readings[index], found
		}
	}
	return err
}

// noteRecognised records that the pool has a user of these sources whom we did not make for them.
func (s *surveyor) noteRecognised(input plan.Input) {
	if len(s.FirstContact) == 0 {
		return
	}
	ours := slices.ContainsFunc(input.Account.Recent, func(past plan.Past) bool { return past.Action == plan.Create })
	renamed := input.Person.Formerly != "" || slices.ContainsFunc(input.Person.Entries, func(entry plan.Entry) bool {
		_, configured := s.Policies[entry.Source]
		return !configured
	})
	if rematched := len(input.Person.Retired) > 0; ours && !renamed && !rematched {
		return
	}
	for _, row := range input.Rows() {
		for _, entry := range row.Person.Entries {
			delete(s.FirstContact, entry.Source)
		}
	}
}

// checkTakeOver stops a first run whose ids are evidently not those under which
// another tool has filled the pool. It would create a second user for anybody whose
// login differs, and an external id can never be changed.
func (s *surveyor) checkTakeOver(ctx context.Context) error {
	if len(s.FirstContact) == 0 || s.foreign.Len() == 0 {
		return s.noteStopped(ctx, nil)
	}
	count, unlisted, example, stopped := 0, 0, "", map[string]bool{}
	err := ledger.People.Scan(ctx, s.Rows, s.listed.Has, func(people []table.Record[plan.Person]) error {
		unlisted += len(people)
		for _, person := range people {
			for _, entry := range person.Value.Entries {
				if theirs, taken := s.foreign.Get(mapping.FoldLogin(entry.Login())); taken && s.FirstContact[entry.Source] && entry.Removal == nil {
					count, stopped[entry.Source] = count+1, true
					example = max(example, fmt.Sprintf("%s has the external id %s, and the id %s in source %s", entry.Login(), theirs, person.ID, entry.Source))
				}
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	// One among several is an ordinary conflict, which stops nobody else.
	if count == 0 || count == 1 && unlisted > 1 {
		return s.noteStopped(ctx, nil)
	}
	if err := s.noteStopped(ctx, stopped); err != nil {
		return err
	}
	for source := range stopped {
		delete(s.Complete, source)
		delete(s.GroupsComplete, source)
	}
	s.report.Stopped = &StoppedError{Sources: stopped, Err: fmt.Errorf("nothing was changed for source %s, since the pool has %s with our logins, and no user's external id is one of ours in any spelling: %s; "+
		"set mapping.external_id to the attribute that their ids came from; if those ids are gone for good, run \"idbridge rematch\"; "+
		"if they are other people, rename them or leave those logins out of scope",
		strings.Join(slices.Sorted(maps.Keys(stopped)), " and "), words.Count(count, "external user", "external users"), example)}
	return nil
}

// StoppedError reports the sources whose first run has been stopped.
type StoppedError struct {
	Sources map[string]bool
	Err     error
}

func (e *StoppedError) Error() string { return e.Err.Error() }

// noteStopped tells the workers, whom a watch goes on feeding, which of the run's sources must create nobody.
func (s *surveyor) noteStopped(ctx context.Context, stopped map[string]bool) error {
	var step store.Step
	for source := range s.Complete {
		if stopped[source] {
			ledger.Stopped.Put(&step, source, struct{}{})
		} else {
			ledger.Stopped.Delete(&step, source)
		}
	}
	_, err := store.Apply(ctx, s.Rows, step)
	return err
}

// noteUnread tells the workers whether a newcomer could match somebody whom the store does not know of.
func (s *surveyor) noteUnread(ctx context.Context) error {
	var step store.Step
	if s.Join && s.Unread != "" && s.foreign.Len() > 0 {
		ledger.Unread.Put(&step, ledger.UnreadSource, s.Unread)
	} else {
		ledger.Unread.Delete(&step, ledger.UnreadSource)
	}
	_, err := store.Apply(ctx, s.Rows, step)
	return err
}
