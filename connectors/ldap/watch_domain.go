package ldap

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
)

// The flags of DirSync, as the signed 32-bit number that a controller expects.
const (
	// objectSecurity shows only what the account may read, and needs no replication right.
	objectSecurity = 0x1
	// incrementalValues spares us a large group's whole member list at each change.
	incrementalValues = -0x80000000
)

// watchedClasses goes by objectClass, since a tombstone has no objectCategory.
const watchedClasses = "(&(|(objectClass=user)(objectClass=group)(objectClass=organizationalUnit)(objectClass=container))(!(objectClass=computer)))"

// domainMethod is a way of following Active Directory.
type domainMethod struct {
	name string
	// flags is 0 for the method that does without DirSync.
	flags int64
}

// domainMethods are in order of preference.
var domainMethods = []domainMethod{
	{"DirSync", incrementalValues},
	{"DirSync with object security", incrementalValues | objectSecurity},
	{"uSNChanged", 0},
}

// domainWatch follows Active Directory.
type domainWatch struct {
	*watcher
	domainMethod
	// censusAt is the controller's sequence number at the last census.
	censusAt int64
	// slowCensusAt is when the next is due, even if nothing is known to need one.
	slowCensusAt time.Time
	// unreported has the ids of groups that have changed in a way that the controller does not report.
	unreported sync.Map
}

// slowCensusEvery is the routine census where tombstones make a quick one needless.
const slowCensusEvery = 5 * time.Minute

func (w *watcher) pollDomain(ctx context.Context) error {
	server := w.controller
	domain := &domainWatch{watcher: w}
	if index := slices.IndexFunc(domainMethods, func(method domainMethod) bool { return w.origin(method.name, server) == w.saved.Origin }); index >= 0 {
		domain.domainMethod = domainMethods[index]
		w.begin(domain.name, server)
	} else if err := domain.startAfresh(ctx, server); err != nil {
		return err
	}
	// What no controller reports may have happened while nobody watched.
	w.allGroups = w.options.Groups != nil && (len(w.source.forest.others) > 0 || w.hasTimedMembers())
	domain.slowCensusAt = time.Now().Add(slowCensusEvery)
	defer domain.lookAside(ctx)()
	return w.poll(ctx, func() (map[string]bool, bool, error) { return domain.once(ctx) })
}

// startAfresh finds the best method that the account is allowed, and the position that means now.
func (d *domainWatch) startAfresh(ctx context.Context, server string) error {
	highest, err := d.highestUSN(ctx)
	var cookie []byte
	for _, d.domainMethod = range domainMethods {
		if d.flags == 0 || !d.server.alive() {
			break
		}
		// A cookie does not depend on the filter, so one that matches a single entry is the cheapest.
		if cookie, err = d.dirSync(ctx, "(objectClass=domainDNS)", nil, map[string]bool{}); err == nil {
			break
		}
	}
	if err != nil && (highest == 0 || !d.server.alive()) {
		return fmt.Errorf("start following changes: %w", err)
	}
	d.begin(d.name, server)
	d.position.Cookie, d.position.USN = cookie, highest
	return nil
}

func (d *domainWatch) once(ctx context.Context) (changed map[string]bool, census bool, err error) {
	highest, err := d.highestUSN(ctx)
	if err != nil {
		return nil, false, err
	}
	if highest < d.position.USN {
		return nil, false, fmt.Errorf("%w: its sequence numbers have gone back", errCursorRefused)
	}
	changed = map[string]bool{}
	if d.flags != 0 {
		d.position.Cookie, err = d.dirSync(ctx, watchedClasses, d.position.Cookie, changed)
	}
	// DirSync need not report a change to secrets alone, as a second reset under must-change is.
	if err == nil && highest > d.position.USN && (d.flags == 0 || d.options.Passwords) {
		filter := allOf(fmt.Sprintf("(uSNChanged>=%d)", d.position.USN+1), watchedClasses)
		_, err = d.searchPartitions(ctx, filter, []string{d.idAttribute()}, func(page []record) error {
			for _, entry := range page {
				changed[d.id(entry)] = true
			}
			return nil
		})
	}
	if err != nil && d.server.alive() && !goldap.IsErrorAnyOf(err, goldap.LDAPResultBusy, goldap.LDAPResultUnavailable) {
		err = fmt.Errorf("%w: %w", errCursorRefused, err)
	}
	d.position.USN = highest
	for id := range d.unreported.Range {
		d.unreported.Delete(id)
		changed[id.(string)] = true
	}
	mayHideDeletions := !d.seesTombstones() && d.censusDue() && (highest != d.censusAt || highest == 0)
	if census = mayHideDeletions || time.Now().After(d.slowCensusAt); census {
		d.censusAt, d.slowCensusAt = highest, time.Now().Add(slowCensusEvery)
	}
	return changed, census, err
}

// seesTombstones reports whether deletions are reported. Samba shows them only
// to administrators, even with the replication right.
func (d *domainWatch) seesTombstones() bool {
	return d.flags == incrementalValues && !strings.Contains(d.root.value("vendorname"), "Samba")
}

// dirSync adds to changed whatever has changed since a cookie, and returns the next cookie.
func (d *domainWatch) dirSync(ctx context.Context, filter string, cookie []byte, changed map[string]bool) ([]byte, error) {
	const maxBytes = 1 << 20
	// It starts only at the root of the partition. With no list of attributes, a change to any counts.
	search := query{base: d.partitions[0], filter: filter}
	for {
		result, err := d.server.request(ctx, goldap.ScopeWholeSubtree, search, goldap.NewRequestControlDirSync(d.flags, maxBytes, cookie), goldap.NewControlMicrosoftShowDeleted())
		if err != nil {
			return nil, err
		}
		reply, ok := goldap.FindControl(result.Controls, goldap.ControlTypeDirSync).(*goldap.ControlDirSync)
		if !ok || len(reply.Cookie) == 0 {
			return nil, errors.New("the reply to DirSync has no cookie")
		}
		if err := d.identify(ctx, result.Entries, changed); err != nil {
			return nil, err
		}
		// A batch can be empty with more to come, so only the flag ends the loop.
		if cookie = reply.Cookie; reply.Flags == 0 {
			return cookie, nil
		}
	}
}

// identify finds the ids of DirSync's results, which hold objectGUID and
// otherwise only what has changed.
func (d *domainWatch) identify(ctx context.Context, entries []*goldap.Entry, changed map[string]bool) error {
	for _, result := range entries {
		entry := d.server.toRecord(result)
		if d.id(entry) == "" {
			var err error
			if entry, _, err = d.server.get(ctx, entry.dn, []string{d.idAttribute()}); err != nil {
				return err
			}
		}
		changed[d.id(entry)] = true
	}
	return nil
}
