package scim

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

const (
	// maxValues is the most values that an attribute other than members may have.
	maxValues = 1000
	// maxWork is how many values one request's filters may test in all.
	maxWork = 20_000_000
)

// patcher applies operations to a document, which it changes in place.
type patcher struct {
	attributes document
	work       int
}

// apply leaves the document as it was if it fails.
func (p *patcher) apply(op operation) error {
	if op.err != nil {
		return op.err
	}
	if op.verb == verbAdd && len(op.values) == 0 {
		return nil
	}
	if op.verb == verbReplace && len(op.values) == 0 {
		op.verb, op.values = verbRemove, nil
	}
	current := p.attributes[op.of.key]
	if op.of.key == keyMembers && op.verb == verbAdd && op.filter == nil {
		p.attributes[keyMembers] = append(current, op.values...) // repeats go when members are stored by id
		return nil
	}
	terms := 1
	if op.filter != nil {
		op.filter.walk(func(*condition) { terms++ })
	}
	if p.work += terms * len(current); p.work > maxWork {
		return badRequest(tooMany, "the request's filters go over too many values; split it into several")
	}
	if op.of.key != keyMembers && len(op.values) > maxValues {
		return tooManyValues(op.of)
	}

	next, err := op.applyTo(slices.Clone(current))
	switch {
	case err != nil:
		return err
	case op.of.key != keyMembers && len(next) > maxValues:
		return tooManyValues(op.of)
	}
	p.attributes.set(op.of.key, keepOnePrimary(current, next))
	return nil
}

func tooManyValues(of *attribute) error {
	return refusal(http.StatusRequestEntityTooLarge, "%s may have at most %d values", of.key, maxValues)
}

// applyTo may change the list, but never an element in it.
func (op operation) applyTo(values []element) ([]element, error) {
	switch whole := op.filter == nil && op.sub == nil; {
	case whole && op.verb == verbRemove && op.values == nil:
		return nil, nil
	case whole && op.verb == verbRemove:
		return op.removeFrom(values), nil
	case whole && op.of.key == keyMembers:
		return slices.Clone(op.values), nil
	case whole && op.of.MultiValued() && op.verb == verbReplace:
		return op.addTo(nil), nil
	case whole && op.of.MultiValued():
		return op.addTo(values), nil
	}

	matched := false
	for index, value := range values {
		if op.filter == nil || op.filter.selects(value) {
			values[index], matched = op.change(value), true
		}
	}
	if !matched && op.verb == verbRemove && op.namesMemberWithoutID() {
		return nil, badRequest(noTarget, "no member matches the path's filter; name a member by their id, as in members[value eq \"ID\"]")
	}
	if matched || op.verb == verbRemove {
		return values, nil
	}
	// The RFC has noTarget here, but Entra ID sets a first work address this way.
	described := element{}
	if op.filter != nil {
		described = op.filter.equalities()
	}
	if described == nil || len(values) > 0 && !op.of.MultiValued() || op.verb == verbReplace && !op.isUsualSlot(described) {
		return nil, badRequest(noTarget, "no value of %s matches the path's filter", op.of.key)
	}
	return append(values, op.change(described)), nil
}

// namesMemberWithoutID is true for a filter on what need not be stored of a member, who may then stay though nothing matches.
func (op operation) namesMemberWithoutID() bool {
	if op.of.key != keyMembers || op.filter == nil {
		return false
	}
	described := op.filter.equalities()
	return described != nil && described[subValue] == "" && described[subType] == ""
}

// isUsualSlot reports whether a value is described only as primary, or by a
// type that providers have a field for.
func (op operation) isUsualSlot(described element) bool {
	for key, text := range described {
		if key == subPrimary {
			continue
		}
		if key != subType {
			return false
		}
		if known := op.of.sub(key).CanonicalValues(); len(known) > 0 && !slices.Contains(slices.Concat(known, []string{"work", "home", "other"}), foldText(text)) {
			return false
		}
	}
	return true
}

// removeFrom drops the values that the operation lists. One that has a "value"
// is known by that and any type; others by all that is given of them.
func (op operation) removeFrom(values []element) []element {
	named := map[string][]element{}
	for _, given := range op.values {
		named[op.valueOf(given)] = append(named[op.valueOf(given)], given)
	}
	return slices.DeleteFunc(values, func(value element) bool {
		identity := op.valueOf(value)
		return slices.ContainsFunc(named[identity], func(given element) bool {
			if identity != "" {
				return op.of.key == keyMembers || given[subType] == "" || strings.EqualFold(given[subType], value[subType])
			}
			return len(given) > 0 && maps.Equal(merged(value, nil, given), value)
		})
	})
}

// valueOf returns what identifies a value of a list.
func (op operation) valueOf(value element) string {
	if sub := op.of.sub(subValue); sub != nil && sub.CaseExact() {
		return value[subValue]
	}
	return foldText(value[subValue] + value[""])
}

// addTo appends values, merging each into one that has the same value and type.
func (op operation) addTo(values []element) []element {
	for _, added := range op.values {
		index := slices.IndexFunc(values, func(old element) bool {
			return maps.Equal(old, added) || op.valueOf(added) != "" && op.valueOf(old) == op.valueOf(added) && foldText(old[subType]) == foldText(added[subType])
		})
		if index < 0 {
			values = append(values, added)
		} else {
			values[index] = merged(values[index], nil, added)
		}
	}
	return values
}

// change returns what a selected value becomes.
func (op operation) change(value element) element {
	switch {
	case op.verb == verbRemove && op.sub == nil:
		return nil
	case op.verb == verbRemove:
		return merged(value, []string{op.sub.key}, nil)
	case op.verb == verbReplace && op.sub == nil && op.of.MultiValued():
		value = op.filter.equalities() // replaced whole, but still found by the same path
	case op.of.sub("$ref") != nil && op.values[0][subValue] != "" && op.values[0][subValue] != value[subValue]:
		value = nil // what else was known is about somebody else
	}
	return merged(value, op.nulls, op.values[0])
}

func merged(base element, cleared []string, changes element) element {
	result := element{}
	maps.Copy(result, base)
	for _, key := range cleared {
		delete(result, key)
	}
	maps.Copy(result, changes)
	return result
}

// keepOnePrimary lets a value that has just become primary take over, as the RFC asks.
func keepOnePrimary(before, after []element) []element {
	isPrimary := func(value element) bool { return value[subPrimary] == "true" }
	winner := slices.IndexFunc(after, isPrimary)
	if old := slices.IndexFunc(before, isPrimary); old >= 0 {
		if newcomer := slices.IndexFunc(after, func(value element) bool { return isPrimary(value) && !maps.Equal(value, before[old]) }); newcomer >= 0 {
			winner = newcomer
		}
	}
	for index, value := range after {
		if index != winner && isPrimary(value) {
			after[index] = merged(value, nil, element{subPrimary: "false"})
		}
	}
	return after
}
