package ledger

import "hash/maphash"

// Digests is a map for one pass over millions of ids: it keeps 64-bit digests
// in place of the ids. The seed is new each time, so a collision, at one in
// 30 million passes over a million ids, does not repeat.
type Digests[V any] struct {
	seed   maphash.Seed
	values map[uint64]V
}

// NewDigests returns an empty map.
func NewDigests[V any]() Digests[V] {
	return Digests[V]{seed: maphash.MakeSeed(), values: map[uint64]V{}}
}

// Digest returns the digest of any text.
func (d Digests[V]) Digest(text string) uint64 { return maphash.String(d.seed, text) }

// Put sets an id's value.
func (d Digests[V]) Put(id string, value V) { d.values[d.Digest(id)] = value }

// Get returns an id's value, and whether it has one.
func (d Digests[V]) Get(id string) (V, bool) {
	value, found := d.values[d.Digest(id)]
	return value, found
}

// Has reports whether an id has a value.
func (d Digests[V]) Has(id string) bool {
	_, found := d.Get(id)
	return found
}

// Len returns how many ids have a value.
func (d Digests[V]) Len() int { return len(d.values) }
