package ldap

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/internal/backoff"
)

// asideEvery is the least pause between looks for what a controller does not report.
const asideEvery = 5 * time.Second

// lookAside finds the groups whose members change with no word from our controller: by the end of a
// temporary membership, or in another domain. It runs beside the watch, which a slow domain must not hold up.
func (d *domainWatch) lookAside(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	repeat := func(look func() []string) {
		running.Go(func() {
			for pause := time.Duration(0); backoff.Sleep(ctx, pause) == nil; {
				began := time.Now()
				for _, id := range look() {
					d.unreported.Store(id, true)
				}
				pause = min(max(asideEvery, pollRest*time.Since(began)), time.Minute)
			}
		})
	}
	if d.options.Groups != nil && len(d.source.forest.others) > 0 {
		repeat(func() []string { return d.source.changedBorrowers(ctx) })
	}
	timed := &timedMembers{ends: map[string][]time.Time{}}
	if d.hasTimedMembers() {
		repeat(func() []string { return timed.ended(ctx, d.source) })
	}
	return func() {
		cancel()
		running.Wait()
		if timed.session != nil {
			timed.session.close()
		}
	}
}

// hasTimedMembers reports whether groups matter, and the controller knows of temporary memberships.
func (s *session) hasTimedMembers() bool {
	groupsMatter := s.options.Groups != nil || len(s.options.MemberOf) > 0 || s.filterHasGroups() || s.options.Passwords
	return groupsMatter && slices.Contains(s.root.attributes["supportedcontrol"], goldap.ControlTypeMicrosoftServerLinkTTL)
}

// timedMembers keeps when temporary memberships end. The value then stops being shown, and nothing is replicated (MS-ADTS 3.1.1.9.2).
type timedMembers struct {
	session *session
	// ends are by the group's id, as of the sequence number usn.
	ends map[string][]time.Time
	usn  int64
}

var timedValue = regexp.MustCompile(`^<TTL=(\d+)>`)

// ended returns the groups in which a membership has ended since the last call.
func (t *timedMembers) ended(ctx context.Context, source *Source) (ids []string) {
	for id, ends := range t.ends {
		if t.ends[id] = slices.DeleteFunc(ends, time.Now().After); len(t.ends[id]) < len(ends) {
			ids = append(ids, id)
		}
	}
	if t.session == nil {
		opened, err := source.open(ctx)
		if err != nil {
			return ids // the watch reports the source's faults
		}
		t.session, opened.server.controls = opened, []goldap.Control{&goldap.ControlMicrosoftServerLinkTTL{}}
	}
	if t.readChanged(ctx) != nil && !t.session.answers() {
		t.session.close()
		t.session = nil
	}
	return ids
}

func (t *timedMembers) readChanged(ctx context.Context) error {
	highest, err := t.session.highestUSN(ctx)
	if err != nil || highest == t.usn {
		return err
	}
	filter := fmt.Sprintf("(&(objectClass=group)(uSNChanged>=%d))", t.usn+1)
	_, err = t.session.searchPartitions(ctx, filter, []string{t.session.idAttribute(), "member"}, func(page []record) error {
		for _, group := range page {
			id := t.session.id(group)
			// One that has ended just now is still to be reported.
			t.ends[id] = slices.DeleteFunc(t.ends[id], time.Now().Add(asideEvery).Before)
			for _, member := range group.attributes["member"] {
				if found := timedValue.FindStringSubmatch(member); found != nil {
					seconds, _ := strconv.ParseInt(found[1], 10, 32)
					t.ends[id] = append(t.ends[id], time.Now().Add(time.Duration(seconds+1)*time.Second))
				}
			}
			if len(t.ends[id]) == 0 {
				delete(t.ends, id)
			}
		}
		return nil
	})
	if err == nil {
		t.usn = highest
	}
	return err
}
