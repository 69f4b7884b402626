package service

import (
	"slices"
	"sync"
	"time"
)

const (
	// Something flaps when it begins for the second time within flapWindow. It is over only after calmFor without it.
	flapWindow = time.Hour
	calmFor    = 15 * time.Minute
	// Holds are told at once quickNotices times in that window, and then together, once in each calmFor.
	quickNotices = 3
)

// damper keeps a fault that comes and goes from being a flood. It delays only good news, and further holds.
type damper struct {
	on  bool
	now func() time.Time

	mu     sync.Mutex
	topics map[string]*topic
}

type topic struct {
	beginnings []time.Time
	lastSeen   time.Time
	active     bool
}

func (d *damper) topic(name string) *topic {
	if d.topics == nil {
		d.topics = map[string]*topic{}
	}
	if d.topics[name] == nil {
		d.topics[name] = &topic{}
	}
	known := d.topics[name]
	if !known.active {
		known.beginnings = slices.DeleteFunc(known.beginnings, func(at time.Time) bool { return d.now().Sub(at) > flapWindow })
	}
	return known
}

// lasts takes whether a fault is there now, and returns whether it is to be told as such.
func (d *damper) lasts(name string, present bool) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	fault := d.topic(name)
	if present && !fault.active {
		fault.beginnings = append(fault.beginnings, d.now())
	}
	if present {
		fault.lastSeen = d.now()
	}
	fault.active = present || d.on && fault.active && len(fault.beginnings) > 1 && d.now().Sub(fault.lastSeen) < calmFor
	return fault.active
}

// mayRepeat reports whether one more notice of a topic may go now, and began notes that one has.
func (d *damper) mayRepeat(name string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	sent := d.topic(name).beginnings
	return !d.on || len(sent) < quickNotices || d.now().Sub(sent[len(sent)-1]) >= calmFor
}

func (d *damper) began(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.topic(name).beginnings = append(d.topic(name).beginnings, d.now())
}
