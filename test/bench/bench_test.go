//go:build e2e

package bench

import (
	"fmt"
	"net/url"
	"path"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

const benchSize = 100_000

// BenchmarkTargets prints the table of docs/performance.md. It fails only if the product does; a missed target is a figure.
func BenchmarkTargets(b *testing.B) {
	table := &sheet{cells: map[[2]string]string{}}
	defer table.print()
	imports := map[string]float64{}
	b.Run("import", func(b *testing.B) { benchImport(b, table, imports) })
	b.Run("paced", func(b *testing.B) { benchPaced(b, table) })
	b.Run("rematch", func(b *testing.B) { benchRematch(b, table) })
	b.Run("million", func(b *testing.B) { benchMillion(b, table, imports) })
	b.Run("disable", func(b *testing.B) { benchDisable(b, table) })
	b.Run("group", func(b *testing.B) { benchGroup(b, table) })
	b.Run("idle", func(b *testing.B) { benchIdle(b, table) })
	b.Run("writeback", func(b *testing.B) { benchWriteback(b, table) })
	b.Run("scim", func(b *testing.B) { benchSCIM(b, table) })
	b.Run("replicas", func(b *testing.B) { benchReplicas(b, table) })
}

func onEachStore(b *testing.B, body func(b *testing.B, kind string)) {
	b.Helper()
	for _, kind := range benchStores {
		b.Run(kind, func(b *testing.B) { body(b, kind) })
	}
}

func startCrowd(b *testing.B, size int) testbed.Slapd {
	b.Helper()
	slapd := testbed.StartSlapd(b, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(size))})
	debug.FreeOSMemory() // so that collecting the entries takes no time from the product
	return slapd
}

func benchImport(b *testing.B, table *sheet, imports map[string]float64) {
	b.Helper()
	slapd := startCrowd(b, benchSize)
	cold, warm := measureFloor(b, slapd, benchSize), measureFloor(b, slapd, benchSize)
	least := floor{search: min(cold.search, warm.search), creates: min(cold.creates, warm.creates)}
	imports["floor"] = least.total()
	onEachStore(b, func(b *testing.B, kind string) {
		b.Helper()
		s := newBareBench(b, kind)
		s.UseSlapd(slapd)
		planned := s.measure("plan", 0, "plan")
		first, again := s.measureSync("import"), s.measureSync("unchanged")
		imports[kind] = first.seconds
		table.set("The floor: `ldapsearch`, and bare Creates | ", kind, "%.2f s + %.1f s", least.search, least.creates)
		table.set("First import of 100,000 | 3.5 times the floor; a write each", kind, "%.1f s, %.1f times; %d writes",
			first.seconds, first.seconds/least.total(), first.calls["writes"])
		table.set("Unchanged run of 100,000 | 3.5 times `ldapsearch`; no writes; about 100 reads", kind, "%.1f s, %.1f times; %d writes; %d reads",
			again.seconds, again.seconds/least.search, again.calls["writes"], again.calls["all"])
		table.set("CPU time of `idbridge` in those two | ", kind, "%.1f s; %.1f s", first.cpuSeconds, again.cpuSeconds)
		table.set("Peak memory of those two | 120 MiB", kind, "%.0f MiB; %.0f MiB; the store has %.0f MiB", first.mebibytes, again.mebibytes, s.StoreMiB())
		table.set("First `plan` of 100,000 | 150 MiB", kind, "%.1f s, %.0f MiB", planned.seconds, planned.mebibytes)
	})
}

func benchPaced(b *testing.B, table *sheet) {
	b.Helper()
	const size, rate = 10_000, 500
	slapd := startCrowd(b, size)
	onEachStore(b, func(b *testing.B, kind string) {
		b.Helper()
		s := newBench(b, kind, "--latency", "20ms", "--operation-delay", "200ms")
		s.UseSlapd(slapd)
		s.HubSettings = fmt.Sprint("rate: ", rate)
		took := s.measureSync("import")
		table.set("10,000 at 20 ms a call, operations of 200 ms, `rate: 500` | 95% of the rate; 1.3 polls each", kind, "%.1f%% over %.1f s; %.2f polls",
			100*float64(took.calls["all"])/took.seconds/rate, took.seconds, float64(took.calls["OperationService.Get"])/float64(took.calls["writes"]))
	})
}

func benchRematch(b *testing.B, table *sheet) {
	b.Helper()
	old, rebuilt := startCrowd(b, benchSize), startCrowd(b, benchSize)
	onEachStore(b, func(b *testing.B, kind string) {
		b.Helper()
		s := newBench(b, kind)
		s.UseSlapd(old)
		s.measureSync("import")
		s.UseSlapd(rebuilt)
		halted := s.measure("halted", 3, "sync")
		shown := s.measure("shown", 0, "rematch", "--source", "corp", "--by", "email", "--json")
		applied := s.measure("applied", 0, "rematch", "--source", "corp", "--by", "email", "--apply", "--report", filepath.Join(s.Folder, "pairs.csv"))
		after := s.measureSync("after")
		table.set("`rematch` of 100,000: shown; applied | 150 MiB", kind, "%.0f s, %.0f MiB; %.0f s, %.0f MiB", shown.seconds, shown.mebibytes, applied.seconds, applied.mebibytes)
		table.set("The run that halts before it; the run after it | ", kind, "%.0f s, %.0f MiB; %.0f s, %.0f MiB, %d creates",
			halted.seconds, halted.mebibytes, after.seconds, after.mebibytes, after.calls["UserService.Create"])
	})
}

func benchMillion(b *testing.B, table *sheet, imports map[string]float64) {
	b.Helper()
	slapd := startCrowd(b, 10*benchSize)
	least := measureFloor(b, slapd, 10*benchSize)
	onEachStore(b, func(b *testing.B, kind string) {
		b.Helper()
		s := newBareBench(b, kind)
		s.UseSlapd(slapd)
		took := s.measureSync("import")
		table.set("The floor for 1,000,000 | ", kind, "%.1f s + %.0f s, %.1f times that for 100,000", least.search, least.creates, least.total()/imports["floor"])
		table.set("First import of 1,000,000 | the floor's own growth; 200 MiB", kind, "%.0f s, %.1f times; %.0f MiB; the store has %.0f MiB",
			took.seconds, took.seconds/imports[kind], took.mebibytes, s.StoreMiB())
	})
}

// timeDisable returns how long it is from a disable until the pool shows it.
func (s bench) timeDisable(externalID string, disable func()) time.Duration {
	var id string
	testbed.Eventually(s.T, externalID+" has an account", func() bool {
		found, err := s.users.ResolveExternalIds(s.T.Context(), &idp.ResolveExternalIdsRequest{UserpoolId: testbed.PoolID, ExternalIds: []string{externalID}})
		for _, user := range found.GetResolvedUsers() {
			id = user.GetUserId()
		}
		return err == nil && id != ""
	})
	began := time.Now()
	disable()
	testbed.Eventually(s.T, externalID+" is suspended", func() bool {
		user, _ := s.users.Get(s.T.Context(), &idp.GetUserRequest{UserId: id})
		return user.GetStatus() == idp.User_SUSPENDED
	})
	return time.Since(began)
}

func benchDisable(b *testing.B, table *sheet) {
	b.Helper()
	const samples = 100
	d, slapd := site.StartDomain(b), startCrowd(b, benchSize)
	onEachStore(b, func(b *testing.B, kind string) {
		b.Helper()
		s, live := newBench(b, kind), d.Live(kind)
		s.UseDomain(d, live.Staff)
		domainSource := s.Sources
		s.UseSlapd(slapd, site.Yearly, "watch: false")
		bulkSource := strings.Replace(s.Sources, "name: corp", "name: bulk", 1)
		p := s.ConfigureProvider(site.Yearly, domainSource, "")
		daemon := s.Start("serve")
		daemon.AwaitLog("msg=serving")
		disables := map[string][]func() time.Duration{}
		for number := range 2 * samples {
			name := fmt.Sprint(kind, number)
			live.AddUser(live.Staff, name)
			guid := connectors.SwapGUID(uuid.UUID([]byte(live.Get(live.DN(name), "objectGUID")))).String()
			path, _ := p.Create("Users", fmt.Sprintf(`{"userName":"pushed.%s","externalId":%[1]q}`, name))
			disables["AD"] = append(disables["AD"], func() time.Duration { return s.timeDisable(guid, func() { live.SetDisabled(live.DN(name), true) }) })
			disables["SCIM"] = append(disables["SCIM"], func() time.Duration {
				return s.timeDisable(name, func() { p.Patch(path, `{"op":"replace","path":"active","value":false}`) })
			})
		}
		// Each disable starts on time whether or not the one before has arrived, so a stall is not missed.
		sample := func(state string, from int, every time.Duration, goOn func() bool) {
			var mu sync.Mutex
			var running sync.WaitGroup
			delays := map[string][]time.Duration{}
			for number := from; number < from+samples && goOn(); number++ {
				for source := range disables {
					running.Go(func() {
						delay := disables[source][number]()
						mu.Lock()
						defer mu.Unlock()
						delays[source] = append(delays[source], delay)
					})
				}
				time.Sleep(every)
			}
			running.Wait()
			for _, source := range []string{"AD", "SCIM"} {
				slices.Sort(delays[source])
				table.set(fmt.Sprintf("Disable to suspended, from %s, %s | p99 under 2 s", source, state), kind, "%.2f s, of %d", percentile(delays[source], 99).Seconds(), len(delays[source]))
			}
		}
		s.awaitCalls("UserService.Create", 4*samples)
		s.AwaitEmptyQueue()
		sample("idle", 0, 137*time.Millisecond, func() bool { return true })
		daemon.Stop()

		s.Sources = strings.Replace(s.Sources, domainSource, domainSource+"\n"+bulkSource, 1)
		daemon = s.launch("during", "serve")
		daemon.AwaitLog("following changes")
		sample("during that import", samples, 337*time.Millisecond, func() bool { return s.calls()["UserService.Create"] < benchSize })
		daemon.Stop()
	})
}

func benchSCIM(b *testing.B, table *sheet) {
	b.Helper()
	const clients, measured, large, adds = 16, 20_000, 250_000, 100
	onEachStore(b, func(b *testing.B, kind string) {
		b.Helper()
		s := newBench(b, kind)
		p, ids := s.ConfigureProvider(site.Yearly, "", ""), make([]string, large+adds)
		create := func(from, count, clients int) (float64, []time.Duration) {
			return load(b, count, clients, func(number int) error {
				answer, err := p.Try("POST /Users", fmt.Sprintf(`{"schemas":["$U","$E"],"userName":"u%d","externalId":"x%[1]d","displayName":"User %[1]d",
					"name":{"givenName":"Made-up","familyName":"User"},"emails":[{"value":"u%[1]d@corp.example","type":"work"}],"$E":{"department":"Sample"}}`, from+number))
				ids[from+number] = path.Base(answer.Header.Get("Location"))
				return succeeded(answer, err)
			})
		}
		serve := func(name, hubSettings string) *site.Process {
			s.HubSettings = hubSettings
			daemon := s.launch(name, "serve")
			daemon.AwaitLog("msg=serving")
			return daemon
		}
		daemon := serve("fill", "rate: 0")
		create(0, benchSize, 4*clients)
		daemon.Stop()

		daemon = serve("creates", "") // the workers go on at the default rate
		rate, delays := create(benchSize, measured, clients)
		table.set("SCIM creates, with 100,000 stored | 2,500 a second; p99 under 50 ms", kind, "%.0f a second; %s", rate, percentile(delays, 99))
		daemon.Stop()
		daemon = serve("lookups", "")
		rate, delays = load(b, 3*measured, clients, func(number int) error {
			return succeeded(p.Try("GET /Users?filter="+url.QueryEscape(fmt.Sprintf(`userName eq "u%d"`, number*7%benchSize)), ""))
		})
		table.set("SCIM look-ups | 6,000 a second; p99 under 50 ms", kind, "%.0f a second; %s", rate, percentile(delays, 99))
		daemon.Stop()

		daemon = serve("group", "rate: 0")
		create(benchSize+measured, len(ids)-benchSize-measured, 4*clients)
		s.awaitCalls("UserService.Create", len(ids))
		small := s.timeAdds(p, ids[:10], ids[large:])
		big := s.timeAdds(p, ids[:large], ids[large:])
		table.set("One member added to a SCIM group of 250,000 | one call; twice the time for 10", kind, "%s; for 10, %s", big, small)
		daemon.Stop()
	})
}

// timeAdds makes a group, and describes what one more member takes: the calls, and the
// median times until the request is answered and until the pool has been called.
func (s bench) timeAdds(p site.Provider, members, newcomers []string) string {
	const method = "GroupService.UpdateMembers"
	group, _ := p.Create("Groups", fmt.Sprintf(`{"displayName":"of-%d"}`, len(members)))
	add := func(ids ...string) {
		p.Patch(group, `{"op":"add","path":"members","value":`+site.MemberList(ids...)+`}`)
	}
	sent := s.calls()[method]
	for batch := range slices.Chunk(members, 10_000) {
		add(batch...)
	}
	s.awaitCalls(method, sent+(len(members)+999)/1000)
	s.AwaitEmptyQueue()
	before := s.calls()
	var answers []time.Duration
	_, delays := load(s.T, len(newcomers), 1, func(number int) error {
		began := time.Now()
		add(newcomers[number])
		answers = append(answers, time.Since(began))
		testbed.Eventually(s.T, "the member is sent", func() bool { return s.calls()[method] > before[method]+number })
		return nil
	})
	s.AwaitEmptyQueue()
	slices.Sort(answers)
	return fmt.Sprintf("%.2f calls, answered in %s, sent in %s",
		float64(s.calls()["all"]-before["all"])/float64(len(newcomers)), percentile(answers, 50), percentile(delays, 50))
}

func benchReplicas(b *testing.B, table *sheet) {
	b.Helper()
	const size = 10_000
	slapd, rates := startCrowd(b, size), map[int]float64{}
	for _, count := range []int{1, 3} {
		s := newBench(b, "redis", "--latency", "20ms")
		s.UseSlapd(slapd, site.Yearly, "watch: false")
		s.HubSettings = "rate: 0, concurrency: 8"
		var replicas []*site.Process
		began := time.Now()
		for number := range count {
			replicas = append(replicas, s.launch(fmt.Sprint(count, "-", number), "serve"))
		}
		s.awaitCalls("UserService.Create", size)
		rates[count] = size / time.Since(began).Seconds()
		for _, replica := range replicas {
			replica.Stop()
		}
	}
	table.set("Three replicas at 20 ms a call, `concurrency: 8`, 10,000 users | 2.5 times one", "redis", "%.2f times: %.0f a second, against %.0f", rates[3]/rates[1], rates[3], rates[1])
}
