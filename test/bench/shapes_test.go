//go:build e2e

package bench

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// benchGroup syncs one large entry. All but three of its members do not exist, so the entry is all that it measures.
func benchGroup(b *testing.B, table *sheet) {
	b.Helper()
	for size, row := range map[int]string{250_000: "One OpenLDAP group of 250,000 | 150 MiB", 1_000_000: "One OpenLDAP group of 1,000,000 | 400 MiB"} {
		var group strings.Builder
		fmt.Fprintf(&group, "dn: cn=all,%s\nobjectClass: groupOfNames\ncn: all\n", testbed.PeopleOU)
		for _, name := range append(site.Crowd(size-len(site.Trio)), site.Trio...) {
			fmt.Fprintf(&group, "member: %s\n", site.PersonDN(name))
		}
		slapd := testbed.StartSlapd(b, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio) + group.String()})
		onEachStore(b, func(b *testing.B, kind string) {
			b.Helper()
			s := newBench(b, kind)
			s.UseSlapd(slapd, "groups: {}")
			took := s.measureSync("group")
			testbed.Equal(b, "calls for members", took.calls["GroupService.UpdateMembers"] > 0, true)
			table.set(row, kind, "%.1f s, %.0f MiB", took.seconds, took.mebibytes)
		})
	}
}

// cpuSeconds is what a process has used so far.
func cpuSeconds(b *testing.B, running *site.Process) float64 {
	b.Helper()
	const userTime = 13
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", running.Command.Process.Pid))
	testbed.Must(b, err)
	fields := strings.Fields(string(text))
	user, _ := strconv.Atoi(fields[userTime])
	system, _ := strconv.Atoi(fields[userTime+1])
	return float64(user+system) / ticksPerSecond
}

func benchIdle(b *testing.B, table *sheet) {
	b.Helper()
	const samples, rest = 50, 20 * time.Second
	onEachStore(b, func(b *testing.B, kind string) {
		b.Helper()
		s, slapd := site.New(b, kind), testbed.StartSlapd(b, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
		s.UseSlapd(slapd, site.Yearly)
		p := s.ConfigureProvider(site.Yearly, s.Sources, "")
		daemon := s.Start("serve")
		daemon.AwaitLog("following changes")
		ids := p.CreateUsers(samples)
		s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
		s.AwaitEmptyQueue()
		before := cpuSeconds(b, daemon)
		time.Sleep(rest)
		table.set("An idle daemon, with a watch | under 1% of a core", kind, "%.1f%%", 100*(cpuSeconds(b, daemon)-before)/rest.Seconds())

		called := make(chan time.Time, samples+1)
		s.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Suspend" {
				called <- time.Now()
			}
			return nil
		})
		var delays []time.Duration
		for _, id := range ids {
			time.Sleep(73 * time.Millisecond)
			began := time.Now()
			p.Patch("/Users/"+id, `{"op":"replace","path":"active","value":false}`)
			delays = append(delays, (<-called).Sub(began))
		}
		slices.Sort(delays)
		table.set("A SCIM disable until the pool is called, when idle: median; slowest | 10 ms", kind, "%s; %s", percentile(delays, 50), percentile(delays, 100))

		s.AwaitEmptyQueue()
		daemon.Kill()
		killed := time.Now()
		slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
		daemon = s.Start("serve")
		table.set("From a kill until a new daemon makes a directory's disable | 2 s on SQLite", kind, "%.1f s", (<-called).Sub(killed).Seconds())
		daemon.Stop()
	})
}
