package ldap

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/backoff"
)

const (
	// A server is kept busy by idle polls for at most one part in this many.
	pollRest = 10
	// censusEvery is how often a routine census is asked for.
	censusEvery = 2 * time.Second
	// saveEvery is how often a cursor is saved that has moved past nothing of ours.
	// That also tells how far behind the watch may be.
	saveEvery = 5 * time.Second
)

// position is the content of a cursor.
type position struct {
	// Origin names the method and the server. No other can resume from here.
	Origin string    `json:"origin"`
	Cookie []byte    `json:"cookie,omitempty"`
	USN    int64     `json:"usn,omitempty"`
	Time   time.Time `json:"time,omitzero"`
}

// errCursorRefused ends a method of watching, which then starts afresh.
var errCursorRefused = errors.New("the server cannot resume from the cursor")

// errUnsupported ends a method of watching for good, in favour of the next.
var errUnsupported = errors.New("the server does not allow this way of following changes")

// watcher is one connection's watch.
type watcher struct {
	*session
	source *Source
	handle func(connectors.Changes) error

	method string
	// saved is the cursor that the watch was given, which one of the methods may be able to resume.
	saved, position position
	// reset is set until the first report from a fresh position.
	reset    bool
	reported time.Time
	// groupIDs are the groups that decide the scope, as of the last report.
	groupIDs map[string]bool
	// protectedIDs are the members of protected groups, as of the last report.
	protectedIDs map[string]bool
	nextCensus   time.Time
	// allGroups has the first report ask for every group to be read.
	allGroups bool
	sweeper
}

// Watch reports changes after a cursor, which may be nil, until the context
// ends or something fails. Its first report comes as soon as it is following.
// An export cannot be watched.
func (s *Source) Watch(ctx context.Context, cursor []byte, handle func(connectors.Changes) error) error {
	if s.options.File != "" {
		return errors.New("an export cannot be watched")
	}
	return s.withSession(ctx, func(opened *session) error {
		watch := &watcher{session: opened, source: s, handle: handle}
		if json.Unmarshal(cursor, &watch.saved) != nil {
			watch.saved = position{}
		}
		methods := []func(context.Context) error{watch.syncrepl, watch.pollTimestamps}
		if opened.dialect == ActiveDirectory {
			methods = []func(context.Context) error{watch.pollDomain}
		}
		for {
			err := methods[0](ctx)
			switch refused := errors.Is(err, errCursorRefused); {
			case refused && !watch.reset:
				s.options.Log.Info("the watch starts afresh, with a full run", "reason", err)
				watch.saved = position{}
			case (refused || errors.Is(err, errUnsupported)) && len(methods) > 1:
				methods = methods[1:]
			default:
				// If this connection has gone silent, the shared one probably has too, and would cost a second timeout.
				if !opened.server.alive() && ctx.Err() == nil {
					s.Close()
				}
				return err
			}
		}
	})
}

func (w *watcher) origin(method, server string) string {
	return fmt.Sprintf("%s %s %q", method, server, w.partitions)
}

// begin takes up the saved position if it came from this method and server, and reports whether it did.
func (w *watcher) begin(method, server string) (resumed bool) {
	origin := w.origin(method, server)
	w.method = method
	if w.position, w.reset = w.saved, w.saved.Origin != origin; w.reset {
		w.position = position{Origin: origin}
	}
	w.reported, w.sweeper = time.Time{}, sweeper{}
	return !w.reset
}

// report hands over the entries that have changed, with the present position.
// It asks for a census if there is cause, or as a matter of routine.
func (w *watcher) report(ctx context.Context, changed map[string]bool, census, routine bool) error {
	if !w.source.current(w.session) {
		return errors.New("the source has moved to another server")
	}
	first, afresh := w.reported.IsZero(), w.reset
	changed, swept, err := w.sweep(ctx, changed)
	if err != nil {
		return err
	}
	routine = routine || swept
	if len(changed) == 0 && !census && !routine && !w.reset && time.Since(w.reported) < saveEvery {
		return nil
	}
	if first && afresh {
		changed, census, routine = nil, false, false // a full run follows
	}
	// Groups that are keyed unlike people show only as changes without a person's id.
	anyGroup := w.options.Groups != nil && len(changed) > 0 && w.forGroups().idAttribute() != w.idAttribute()
	named := maps.Clone(changed)
	if len(changed) > 0 || first {
		reshaped, err := w.dropOthers(ctx, changed)
		if err != nil {
			return err
		}
		// What became of nested groups while we were away cannot be told from their ids.
		census = census || reshaped || first && !w.reset && (len(w.options.MemberOf) > 0 || w.filterHasGroups())
	}
	cursor, err := json.Marshal(w.position)
	if err != nil {
		return err
	}
	maps.DeleteFunc(named, func(id string, _ bool) bool { return changed[id] })
	anyGroup = anyGroup && len(named) > 0 || first && w.allGroups && !w.reset
	delete(named, "")
	if changed, err = w.addPrivilegeChanges(ctx, changed, first || len(named) > 0 || census); err != nil {
		return err
	}
	err = w.handle(connectors.Changes{
		IDs: slices.Collect(maps.Keys(changed)), Others: slices.Collect(maps.Keys(named)), AnyGroup: anyGroup,
		Census: census || routine, Routine: routine && !census, Reset: w.reset, Cursor: cursor, Blind: w.blind,
	})
	if first && err == nil {
		w.options.Log.Info("following changes", "by", w.method, "resumed", !w.reset)
	}
	if w.reset, w.reported = false, time.Now(); census || routine {
		w.nextCensus = time.Now().Add(censusEvery)
	}
	return err
}

// addPrivilegeChanges adds those who have entered or left a protected group, which changes only the group.
func (w *watcher) addPrivilegeChanges(ctx context.Context, changed map[string]bool, groupsChanged bool) (map[string]bool, error) {
	if !groupsChanged {
		return changed, nil
	}
	protected, err := w.protected(ctx, protectedForRead)
	before := w.protectedIDs
	if w.protectedIDs = protected.ids; err != nil || w.reset {
		return changed, err
	}
	all := map[string]bool{}
	maps.Copy(all, changed)
	for _, ids := range []map[string]bool{before, protected.ids} {
		for id := range ids {
			if id != "" && before[id] != protected.ids[id] {
				all[id] = true
			}
		}
	}
	return all, nil
}

// dropOthers takes out of changed what is not a person, and reports whether any
// of that could have moved people into or out of scope. The server names only
// the container or the group, never the people whom it concerns.
func (w *watcher) dropOthers(ctx context.Context, changed map[string]bool) (reshaped bool, err error) {
	reshaped = changed[""] // something without an id, such as a container
	delete(changed, "")

	before := w.groupIDs
	members, err := w.resolveMembership(ctx)
	if err != nil && !w.server.alive() {
		return false, err
	}
	if members != nil {
		w.groupIDs = members.groupIDs
	}
	for id := range changed {
		reshaped = reshaped || before[id] || w.groupIDs[id]
	}

	isGroup := func(class string) bool { return strings.Contains(strings.ToLower(class), "group") }
	_, err = w.searchIDs(ctx, changed, "(!"+w.personFilter()+")", []string{w.idAttribute(), "objectClass"}, func(other record) bool {
		reshaped = reshaped || w.filterHasGroups() || !slices.ContainsFunc(other.attributes["objectclass"], isGroup)
		return true
	})
	if err != nil || reshaped || !w.filterHasGroups() {
		return reshaped, err
	}
	// What has been deleted may have been a group that the filter depends on.
	deleted := maps.Clone(changed)
	_, err = w.searchIDs(ctx, deleted, anyEntry, []string{w.idAttribute()}, func(record) bool { return true })
	return len(deleted) > 0, err
}

// poll calls once after each pause. It is for the methods that the server does not push.
func (w *watcher) poll(ctx context.Context, once func() (changed map[string]bool, routineCensus bool, err error)) error {
	for {
		began := time.Now()
		changed, routineCensus, err := once()
		rest := pollRest * time.Since(began)
		if len(changed) > 0 {
			rest = 0 // it was the changes that took the time
		}
		if err == nil {
			err = w.report(ctx, changed, false, routineCensus)
		}
		if err == nil {
			err = backoff.Sleep(ctx, max(w.options.WatchInterval, rest))
		}
		if err != nil {
			return err
		}
	}
}

func (w *watcher) censusDue() bool { return !time.Now().Before(w.nextCensus) }
