package ingest

import (
	"context"
	"maps"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

// absenceExplainer is a Directory that can tell a hidden attribute from one that is not there.
type absenceExplainer interface {
	Absence(ctx context.Context, dn, attribute string) (connectors.Absence, error)
	Shows(ctx context.Context, dn, attribute string) bool
}

// absences remembers a directory's answers during one pass.
type absences struct {
	// byContainer is keyed by an attribute and the parent of an entry, which is how access rules usually go.
	byContainer map[[2]string]connectors.Absence
	asked       int
	// hidden has each attribute that was found hidden, with an entry that it was hidden on.
	hidden map[string]string
	// err is the first failure to ask.
	err error
}

// ask answers for the entry itself if that is wanted, until so many have been asked about that the guard will hold them anyway.
func (a *absences) ask(ctx context.Context, directory Directory, dn, attribute string, exact bool) connectors.Absence {
	const maxExact = 1000
	explainer, explains := directory.(absenceExplainer)
	if !explains {
		return connectors.AbsenceUnexplained
	}
	_, container, _ := strings.Cut(dn, ",")
	key := [2]string{attribute, container}
	if absence, known := a.byContainer[key]; known && (!exact || a.asked >= maxExact) {
		return absence
	}
	if a.err != nil {
		return connectors.AbsenceHidden
	}
	absence, err := explainer.Absence(ctx, dn, attribute)
	if a.asked++; err != nil {
		a.err = err
		return connectors.AbsenceHidden // until the read is repeated, nothing is proven
	}
	if a.byContainer == nil {
		a.byContainer, a.hidden = map[[2]string]connectors.Absence{}, map[string]string{}
	}
	if absence == connectors.AbsenceHidden {
		a.hidden[attribute] = dn
	}
	a.byContainer[key] = absence
	return absence
}

// askAboutLocks finds out whether an entry may have a lock that the bind account cannot see.
func (r *recorder) askAboutLocks(ctx context.Context, dn string, has func(attribute string) bool) {
	for _, use := range r.Uses {
		if use.Locks && !has(use.Name) {
			r.absences.ask(ctx, r.Directory, dn, use.Name, false)
		}
	}
}

// saveHidden stores what was hidden from this pass, for CheckHidden. A whole read replaces what earlier ones found.
func (r *recorder) saveHidden(ctx context.Context, whole bool) error {
	if len(r.absences.hidden) == 0 && !whole {
		return nil
	}
	return ledger.Hidden.Edit(ctx, r.rows, []string{r.Name}, func(step *store.Step, old table.Record[map[string]string]) error {
		all := map[string]string{}
		maps.Copy(all, r.absences.hidden)
		if !whole {
			maps.Copy(all, old.Value)
		}
		if !maps.Equal(all, old.Value) {
			ledger.Hidden.Replace(step, old, all)
		}
		return nil
	})
}

// CheckHidden asks for a full run once an attribute that was hidden can be read
// again. Whoever was disabled meanwhile has not been locked out, and no watch reports them twice.
func (s Reader) CheckHidden(ctx context.Context, rows store.Rows) error {
	var hidden table.Record[map[string]string]
	if err := table.Load(ctx, rows, ledger.Hidden.Into(&hidden, s.Name)); err != nil {
		return err
	}
	explainer, explains := s.Directory.(absenceExplainer)
	if !explains {
		return nil
	}
	for attribute, dn := range hidden.Value {
		absence, err := explainer.Absence(ctx, dn, attribute)
		if err != nil || absence == connectors.AbsenceHidden && !explainer.Shows(ctx, dn, attribute) {
			continue
		}
		// The run finds again whichever are still hidden.
		return ledger.Cursors.Edit(ctx, rows, []string{s.Name}, func(step *store.Step, cursor table.Record[ledger.Cursor]) error {
			cursor.Value.ResetAt = rows.Clock()
			ledger.Cursors.Replace(step, cursor, cursor.Value)
			ledger.Hidden.Delete(step, s.Name)
			return nil
		})
	}
	return nil
}
