package plan

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

func TestAServerThatStillShowsTheReplacedPasswordUndoesNothing(t *testing.T) {
	old, written := &Password{Stamp: "old.0", Marker: "old"}, Written{Stamp: "new.0", Marker: "new", Replaces: "old"}
	behind := Account{Password: old.Stamp}.WrittenBack(written, true).Lagging(written, old)
	testbed.Equal(t, "left alone: the old one, and a later one",
		[]bool{behind.HasWrittenBack(old), behind.HasWrittenBack(&Password{Stamp: "later.0", Marker: "later"})}, []bool{true, false})

	inStep := Account{Password: old.Stamp}.WrittenBack(written, true).Lagging(written, &Password{Stamp: "new.0", Marker: "new"})
	testbed.Equal(t, "left alone: the old one, set again on purpose", inStep.HasWrittenBack(old), false)
}
