//go:build e2e

package test

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

// These benchmarks give the figures of docs/performance.md. Run them with "make measure".

var peakMemory = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// measure runs a command, and reports its time and its peak resident memory.
// The kernel's own figure at exit would include this process's, from before the exec.
func (s *site) measure(b *testing.B, name string, args ...string) {
	b.Helper()
	began, running, peak := time.Now(), s.start(args...), 0
	for {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", running.command.Process.Pid))
		found := peakMemory.FindSubmatch(status)
		if found == nil {
			break
		}
		peak, _ = strconv.Atoi(string(found[1]))
		time.Sleep(10 * time.Millisecond)
	}
	running.wait(0)
	b.ReportMetric(time.Since(began).Seconds(), name+"-s")
	b.ReportMetric(float64(peak)/1024, name+"-MiB")
}

func BenchmarkHundredThousandUsers(b *testing.B) {
	const size = 100_000
	slapd := testbed.StartSlapd(b, testbed.SlapdOptions{Entries: peopleLDIF(crowd(size))})
	for _, kind := range []string{"sqlite", "redis"} {
		b.Run(kind, func(b *testing.B) {
			s := newSite(b, kind)
			s.useSlapd(slapd)
			s.measure(b, "first-plan", "plan")
			s.measure(b, "import", "sync")
			testbed.Equal(b, "writes", len(s.writes()), size)
			s.measure(b, "unchanged", "sync")
			s.measure(b, "plan", "plan")
			s.wantWrites()
		})
	}
}

func BenchmarkDisableToSuspended(b *testing.B) {
	b.Run("samba", func(b *testing.B) {
		d := startDomain(b)
		s, live := newSite(b, "redis"), d.live("Live")
		s.useDomain(d, live.staff)
		s.measureDisables(b, live)
	})
	for name, settings := range map[string]string{"syncrepl": testbed.SyncProvider, "polling": ""} {
		b.Run(name, func(b *testing.B) {
			s, slapd := newSite(b, "redis"), testbed.StartSlapd(b, testbed.SlapdOptions{Settings: settings})
			s.useSlapd(slapd, yearly)
			s.measureDisables(b, liveSlapd(slapd))
		})
	}
}

func (s *site) measureDisables(b *testing.B, d liveDirectory) {
	b.Helper()
	names := crowd(50)
	for _, name := range names {
		d.addUser(d.staff, name)
	}
	s.hubSettings = "" // the defaults
	daemon := s.start("serve")
	s.awaitSignIn(names[0], passwordOf(names[0]), emulator.SignedIn)
	s.awaitStatus(idp.User_ACTIVE, names...)
	var delays []float64
	for index, name := range names {
		time.Sleep(time.Duration(index*137%500) * time.Millisecond) // spreads the disables over the polling interval
		began := time.Now()
		d.setDisabled(d.dn(name), true)
		s.awaitStatus(idp.User_SUSPENDED, name)
		delays = append(delays, time.Since(began).Seconds())
	}
	time.Sleep(time.Second)
	before := s.hub.Calls()
	time.Sleep(10 * time.Second)
	testbed.Equal(b, "calls while idle", s.hub.Calls(), before)
	daemon.stop()
	slices.Sort(delays)
	b.ReportMetric(delays[len(delays)/2], "median-s")
	b.ReportMetric(slices.Max(delays), "slowest-s")
}

func BenchmarkOneMemberOfFiftyThousand(b *testing.B) {
	const size = 50_000
	names, all := crowd(size+1), "cn=all,"+testbed.PeopleOU
	var group strings.Builder
	fmt.Fprintf(&group, "dn: %s\nobjectClass: groupOfNames\ncn: all\n", all)
	for _, name := range names[:size] {
		fmt.Fprintf(&group, "member: %s\n", personDN(name))
	}
	slapd := testbed.StartSlapd(b, testbed.SlapdOptions{Entries: peopleLDIF(names) + group.String(), Settings: testbed.SyncProvider + "sortvals member\n"})
	s := newSite(b, "sqlite")
	s.useSlapd(slapd, yearly, "groups: {}")
	s.measure(b, "import", "sync")
	s.writes()
	daemon := s.start("serve")
	daemon.awaitLog(fullRunLine)
	s.awaitEmptyQueue()
	before, began := s.hub.Calls(), time.Now()
	slapd.AddValues(all, "member", personDN(names[size]))
	testbed.Eventually(b, "the member is added", func() bool { return !maps.Equal(s.hub.Calls(), before) })
	b.ReportMetric(time.Since(began).Seconds(), "one-member-s")
	s.awaitEmptyQueue()
	before["GroupService.UpdateMembers"]++
	testbed.Equal(b, "calls", s.hub.Calls(), before)
	s.wantWrites("ADD 1")
	daemon.stop()
}
