package survey

import (
	"context"

	"github.com/google/uuid"

	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// firstWanters has for each login the key of the first newcomer who wants it.
// Most keys are UUIDs, which take half the memory as bytes.
type firstWanters struct {
	uuids  ledger.Digests[uuid.UUID]
	others ledger.Digests[string]
}

func newFirstWanters() firstWanters {
	return firstWanters{uuids: ledger.NewDigests[uuid.UUID](), others: ledger.NewDigests[string]()}
}

// note returns the first to have wanted a login, if that is somebody else.
func (w firstWanters) note(login, key string) (first string, disputed bool) {
	if id, known := w.uuids.Get(login); known {
		return id.String(), true
	}
	if first, known := w.others.Get(login); known {
		return first, true
	}
	if id, err := uuid.Parse(key); err == nil && id.String() == key {
		w.uuids.Put(login, id)
	} else {
		w.others.Put(login, key)
	}
	return "", false
}

// noteRivals puts newcomers who want one login on its waiting list, so that
// their rank decides who gets it, and not which worker is quicker.
func (s *surveyor) noteRivals(ctx context.Context, input plan.Input) error {
	login := plan.WantedLogin(input)
	if login == "" {
		return nil
	}
	first, disputed := s.wanted.note(login, input.Key)
	if !disputed {
		return nil
	}
	return ledger.Logins.Update(ctx, s.Rows, login, func(row *ledger.Login) {
		row.Wait(first)
		row.Wait(input.Key)
	})
}
