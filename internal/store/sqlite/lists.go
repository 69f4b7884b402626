package sqlite

import (
	"slices"
	"strings"
	"sync"
)

// listSizes are the lengths of the lists that statements take. A statement
// costs more than its rows do, and each length is one more to keep prepared.
var listSizes = [...]int{64, 16, 4, 1}

// listQueries has by template the query for each of listSizes.
var listQueries sync.Map

// inLists calls run with a query for part of the items after part. In the
// template, "..." is replaced by one tuple for each item of the part.
func inLists[Item any](template, tuple string, items []Item, run func(query string, part []Item)) {
	queries, made := listQueries.Load(template)
	if !made {
		var all []string
		for _, size := range listSizes {
			all = append(all, strings.Replace(template, "...", strings.Repeat(tuple+",", size-1)+tuple, 1))
		}
		queries, _ = listQueries.LoadOrStore(template, all)
	}
	for index, size := range listSizes {
		for ; len(items) >= size; items = items[size:] {
			run(queries.([]string)[index], items[:size])
		}
	}
}

// execAll runs a statement over items, each of which adds the arguments of one tuple.
func execAll[Item any](t *transaction, template, tuple string, items []Item, arguments func(args []any, item Item) []any) {
	args := make([]any, 0, min(len(items), listSizes[0])*strings.Count(tuple, "?"))
	inLists(template, tuple, items, func(query string, part []Item) {
		args = args[:0]
		for _, item := range part {
			args = arguments(args, item)
		}
		t.exec(query, args...)
	})
}

// eachOf is each for a query whose last arguments are a list of ids. With no visitor, it is exec.
func (t *transaction) eachOf(template string, first []any, ids []string, into []any, visit func()) {
	args := slices.Grow(slices.Clip(first), min(len(ids), listSizes[0]))
	inLists(template, "?", ids, func(query string, part []string) {
		args = args[:len(first)]
		for _, id := range part {
			args = append(args, id)
		}
		if visit == nil {
			t.exec(query, args...)
		} else {
			t.each(query, args, into, visit)
		}
	})
}
