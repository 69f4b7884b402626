package redis

import (
	"context"
	"strconv"

	"github.com/tinylib/msgp/msgp"

	"github.com/idbridge/idbridge/internal/store"
)

// Commit implements store.Rows.
func (s *Store) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	const conflict, leaseLost = -1, -2
	results, err := s.runReplicated(ctx, commitScript, s.pack(steps)).Int64Slice()
	if err != nil {
		return nil, s.wrap(err)
	}
	outcomes := make([]store.Outcome, len(results))
	for index, result := range results {
		switch result {
		case conflict:
			outcomes[index].Err = store.ErrConflict
		case leaseLost:
			outcomes[index].Err = store.ErrLeaseLost
		default:
			outcomes[index].Version = result
		}
	}
	return outcomes, nil
}

// pack lays steps out for commit.lua. It is one argument in MessagePack, since the client would copy thousands of plain ones three times.
func (s *Store) pack(steps []store.Step) []byte {
	const usualItemBytes = 100
	size := 0
	for _, step := range steps {
		size += usualItemBytes * (1 + len(step.Expect) + len(step.Writes) + len(step.Links) + len(step.Enqueue))
		for _, write := range step.Writes {
			size += len(write.Value)
		}
	}
	packed := startList(make([]byte, 0, size), len(steps))
	for _, step := range steps {
		packed = s.appendStep(packed, step)
	}
	return packed
}

// appendStep writes the arguments of the script's apply. False stands for what is absent.
func (s *Store) appendStep(packed []byte, step store.Step) []byte {
	const parts = 7
	packed = startList(packed, parts)
	if step.Lease != nil {
		packed = appendNumeral(msgp.AppendString(packed, step.Lease.ID), step.Lease.Token)
	} else {
		packed = msgp.AppendBool(msgp.AppendBool(packed, false), false)
	}
	packed = startList(packed, 3*len(step.Expect))
	for _, expected := range step.Expect {
		packed = appendNumeral(s.appendRowKey(packed, expected.Key), expected.Version)
	}
	packed = startList(packed, 3*len(step.Writes))
	for _, write := range step.Writes {
		if packed = s.appendRowKey(packed, write.Key); write.Value != nil {
			packed = msgp.AppendStringFromBytes(packed, write.Value) // Redis does not know the type for bytes
		} else {
			packed = msgp.AppendBool(packed, false)
		}
	}
	packed = startList(packed, 3*len(step.Links))
	for _, link := range step.Links {
		packed = msgp.AppendString(packed, s.setKey(link.Set))
		packed = msgp.AppendBool(msgp.AppendString(packed, link.Member), link.Remove)
	}
	packed = startList(packed, 2*len(step.Enqueue))
	for _, work := range step.Enqueue {
		packed = msgp.AppendBool(msgp.AppendString(packed, work.ID), work.Urgent)
	}
	if step.Lease == nil || step.Release == nil {
		return msgp.AppendBool(packed, false)
	}
	packed = msgp.AppendBool(startList(packed, 3), step.Release.Retry)
	return msgp.AppendInt(msgp.AppendInt64(packed, step.Release.After.Milliseconds()), step.Release.Attempts)
}

func (s *Store) appendRowKey(packed []byte, key store.Key) []byte {
	return msgp.AppendString(msgp.AppendString(packed, s.tableKey(key.Table)), key.ID)
}

// appendNumeral writes a number as the text that the script compares it with.
func appendNumeral(packed []byte, number int64) []byte {
	var digits [20]byte
	return msgp.AppendStringFromBytes(packed, strconv.AppendInt(digits[:0], number, 10))
}

func startList(packed []byte, length int) []byte {
	return msgp.AppendArrayHeader(packed, uint32(length)) //nolint:gosec // memory runs out long before
}
