//go:build e2e

package bench

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func benchWriteback(b *testing.B, table *sheet) {
	b.Helper()
	const samples = 100
	var names []string
	for number := range samples {
		names = append(names, fmt.Sprint("writer", number))
	}
	bulk := startCrowd(b, benchSize)
	onEachStore(b, func(b *testing.B, kind string) {
		b.Helper()
		s := newBench(b, kind, "--writeback")
		s.UseSlapd(bulk, site.Yearly, "watch: false")
		bulkSource := strings.Replace(s.Sources, "name: corp", "name: bulk", 1)
		slapd := testbed.StartSlapd(b, testbed.SlapdOptions{Entries: site.PeopleLDIF(names) + testbed.PolicyEntry, Settings: testbed.SyncProvider + testbed.PasswordPolicy})
		s.UseSlapd(slapd, site.Yearly, site.WriteBackAs(testbed.WriterDN))
		sample := func(state, oldPassword, password string, every time.Duration, goOn func() bool) {
			var running sync.WaitGroup
			delays, count := make([]time.Duration, samples), 0
			for ; count < samples && goOn(); count++ {
				form := url.Values{"login": {names[count] + "@" + testbed.Domain}, "old_password": {oldPassword}, "password": {password}}
				delay := &delays[count]
				running.Go(func() {
					began := time.Now()
					answer := s.inspector.Do(http.StatusOK, "POST /change-password", form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
					*delay = time.Since(began)
					testbed.Equal(b, "result", answer.At("result")+answer.At("message"), "changed")
				})
				time.Sleep(every)
			}
			running.Wait()
			slices.Sort(delays[:count])
			table.set("Password writeback until its commit, "+state+" | p99 under 1 s", kind, "%.2f s, of %d", percentile(delays[:count], 99).Seconds(), count)
		}
		daemon := s.Start("serve")
		s.awaitCalls("UserService.Create", samples)
		s.AwaitEmptyQueue()
		sample("idle", "", "Reset-pass-1", 37*time.Millisecond, func() bool { return true })
		daemon.Stop()

		s.Sources += "\n" + bulkSource
		daemon = s.launch("during", "serve")
		daemon.AwaitLog("following changes")
		sample("during an import", "Reset-pass-1", "Changed-pass-2", 237*time.Millisecond, func() bool { return s.calls()["UserService.Create"] < benchSize })
		daemon.Stop()
	})
}
