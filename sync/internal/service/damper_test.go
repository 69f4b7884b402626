package service

import (
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/testbed"
)

func TestAFaultThatFlapsForHoursIsToldTwice(t *testing.T) {
	var now time.Time
	d, told := &damper{on: true, now: func() time.Time { return now }}, false
	var changes, holds []int
	for minute := range 240 {
		now = time.Unix(int64(60*minute), 0)
		if lasts := d.lasts("cloud", minute < 180 && minute%2 == 0); lasts != told {
			told, changes = lasts, append(changes, minute)
		}
		if minute < 40 && d.mayRepeat("holds") {
			d.began("holds")
			holds = append(holds, minute)
		}
	}
	testbed.Equal(t, "the minutes of notices", changes, []int{0, 1, 2, 193})
	testbed.Equal(t, "those of holds", holds, []int{0, 1, 2, 17, 32})
}
