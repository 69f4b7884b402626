package audit

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/yamlconfig"
)

// Query chooses records. Whatever is empty does not narrow the choice.
type Query struct {
	// Who is a login, an email, an id or a group's name, even of somebody who has been renamed or deleted.
	Who    string
	Since  time.Time
	Action string
	Kind   Kind
	// Limit is the size of a page, and After the Next of the page before.
	Limit int
	After string
}

// Page is some records, newest first.
type Page struct {
	Records []Entry `json:"records"`
	// Next is empty if there are no more.
	Next string `json:"next,omitempty"`
}

// Subject is whom a Query's Who stands for in the store now.
type Subject struct {
	Keys, Names []string
}

// A cursor is the id of the last record shown and its place in its hour, or else the count of format 1's records that were shown.
const formerCursor = "former"

type search struct {
	Query
	data    store.Data
	subject Subject
	// before is the id of the last record of the page before.
	before string
	// ids are those chosen so far, and places their places in their hours.
	ids    []string
	places []int
}

var errFull = errors.New("the page is full")

// Search returns one page.
func Search(ctx context.Context, data store.Data, query Query, subject Subject) (Page, error) {
	s := &search{Query: query, data: data, subject: subject}
	before, text, _ := strings.Cut(query.After, "~")
	place, err := strconv.Atoi(text)
	if s.before = before; query.After != "" && (err != nil || place < 0 || len(before) < len(formerCursor)) {
		return Page{}, yamlconfig.Errorf("%q is not where a page of the audit log has ended", query.After)
	}
	page := Page{Records: []Entry{}}
	switch {
	case before == formerCursor:
		return s.addFormer(ctx, page, place)
	case query.Who != "":
		err = s.chooseBySubject(ctx)
	default:
		err = s.chooseByTime(ctx, place)
	}
	if errors.Is(err, errFull) {
		page.Next, err = s.ids[s.Limit-1]+"~"+strconv.Itoa(s.places[s.Limit-1]), nil
	}
	for ids := range slices.Chunk(s.ids, table.BatchSize) {
		rows, getErr := records.Get(ctx, data, ids...)
		for _, row := range rows {
			if row.Exists() {
				page.Records = append(page.Records, s.narrowed(row.Value))
			}
		}
		err = cmp.Or(err, getErr)
	}
	if err != nil || page.Next != "" {
		return page, err
	}
	return s.addFormer(ctx, page, 0)
}

// consider takes an id if it matches. It returns errFull for the first that has no room.
func (s *search) consider(id string, place int) error {
	at, kind, action := describeID(id)
	switch {
	case s.before != "" && id >= s.before, at.Before(s.Since), s.Kind != "" && kind != s.Kind, s.Action != "" && action != s.Action:
	case len(s.ids) == s.Limit:
		return errFull
	default:
		s.ids, s.places = append(s.ids, id), append(s.places, place)
	}
	return nil
}

func (s *search) chooseBySubject(ctx context.Context) error {
	s.subject.Keys = append(s.subject.Keys, s.Who)
	former, err := store.Whole(ctx, s.data, formerNames(s.Who))
	if err != nil {
		return err
	}
	for _, member := range former[0] {
		_, key, _ := strings.Cut(member, " ")
		s.subject.Keys = append(s.subject.Keys, key)
	}
	var sets []string
	for _, key := range s.subject.Keys {
		sets = append(sets, subjectSet(key))
	}
	ids, err := store.Whole(ctx, s.data, sets...)
	for _, id := range slices.Backward(slices.Compact(slices.Sorted(slices.Values(slices.Concat(ids...))))) {
		err = cmp.Or(err, s.consider(id, 0))
	}
	return err
}

// narrowed leaves out the others when one person's history has a record of many.
func (s *search) narrowed(entry Entry) Entry {
	index := slices.IndexFunc(entry.Keys, func(key string) bool { return slices.Contains(s.subject.Keys, key) })
	if index > 0 && len(entry.Keys) > 2 {
		if len(entry.Members) == len(entry.Keys)-1 {
			entry.Members, entry.Detail = entry.Members[index-1:index], entry.Members[index-1]
		}
		entry.Keys = []string{entry.Keys[0], entry.Keys[index]}
	}
	return entry
}

func (s *search) chooseByTime(ctx context.Context, place int) error {
	// A record that was stored late moves the later ones of its hour up.
	const idsAtOnce, slack = 20_000, 5000
	extent, err := ReadExtent(ctx, s.data)
	if err != nil {
		return err
	}
	from := s.data.Clock().Add(time.Hour)
	if s.before != "" {
		from, _, _ = describeID(s.before)
	}
	oldest := slices.MaxFunc([]time.Time{extent.Oldest, s.Since}, time.Time.Compare)
	return eachHour(ctx, s.data, from, oldest, func(hour time.Time, count int) error {
		if s.before != "" && hour.Equal(from.Truncate(time.Hour)) {
			count = min(count, place+slack)
		}
		for size := min(s.Limit+1, idsAtOnce); count > 0; count, size = count-size, min(8*size, idsAtOnce) {
			start := max(count-size, 0)
			pages, err := s.data.Members(ctx, []store.Range{{Set: hourSet(hour), Offset: start, Limit: count - start}})
			if err != nil {
				return err
			}
			for index, id := range slices.Backward(pages[0].Members) {
				if err := s.consider(id, start+index); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// eachHour visits the hours that have any records, from the newest back to the oldest.
func eachHour(ctx context.Context, sets store.Sets, newest, oldest time.Time, visit func(hour time.Time, count int) error) error {
	const mostAtOnce = 1000
	hour := newest.Truncate(time.Hour)
	for atOnce := 3; hour.Add(time.Hour).After(oldest); atOnce = min(8*atOnce, mostAtOnce) {
		var hours []time.Time
		var ranges []store.Range
		for ; len(hours) < atOnce && hour.Add(time.Hour).After(oldest); hour = hour.Add(-time.Hour) {
			hours, ranges = append(hours, hour), append(ranges, store.Range{Set: hourSet(hour), Limit: 1})
		}
		pages, err := sets.Members(ctx, ranges)
		for index := 0; err == nil && index < len(pages); index++ {
			if pages[index].Total > 0 {
				err = visit(hours[index], pages[index].Total)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// formerLogs are those of store format 1: tables of batches, each with a set of the same name. They hold at most 51,000 records.
var formerLogs = map[Kind]table.Of[[]Entry]{Actions: Prefix + "actions", Changes: Prefix + "changes"}

// addFormer fills a page up from those, after skipping some.
func (s *search) addFormer(ctx context.Context, page Page, skip int) (Page, error) {
	var found []Entry
	isSubject := func(entry Entry) bool {
		return slices.ContainsFunc(append(s.subject.Names, s.Who), func(name string) bool { return strings.EqualFold(name, entry.Subject) })
	}
	for _, kind := range []Kind{Actions, Changes} {
		batches, err := formerLogs[kind].All(ctx, s.data)
		if err != nil {
			return page, err
		}
		slices.SortFunc(batches, func(a, b table.Record[[]Entry]) int { return strings.Compare(a.ID, b.ID) })
		for _, batch := range batches {
			found = append(found, slices.DeleteFunc(batch.Value, func(entry Entry) bool {
				return s.Kind != "" && kind != s.Kind || entry.At.Before(s.Since) || s.Action != "" && entry.Action != s.Action || s.Who != "" && !isSubject(entry)
			})...)
		}
	}
	slices.Reverse(found)
	slices.SortStableFunc(found, func(a, b Entry) int { return b.At.Compare(a.At) })
	end := skip + s.Limit - len(page.Records)
	if page.Records = append(page.Records, found[min(skip, len(found)):min(end, len(found))]...); end < len(found) {
		page.Next = formerCursor + "~" + strconv.Itoa(end)
	}
	return page, nil
}
