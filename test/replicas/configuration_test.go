//go:build e2e

package replicas

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// scoped is a directory with three people in one container and three in another.
type scoped struct {
	*site.Site
	slapd testbed.Slapd
}

var outsiders = []string{"dan", "eve", "fay"}

func outsiderDN(name string) string { return "uid=" + name + "," + testbed.LeaversOU }

func newScoped(t *testing.T, storeKind string) scoped {
	t.Helper()
	s := scoped{site.New(t, storeKind), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})}
	for _, name := range outsiders {
		s.slapd.Add(outsiderDN(name), site.PersonAttributes(name))
	}
	return s
}

// use has later commands run with a file whose scope is wide, or narrow.
func (s scoped) use(file string, wide bool, settings ...string) {
	s.ConfigName = file
	base := map[bool]string{true: testbed.Suffix, false: testbed.PeopleOU}[wide]
	s.UseSlapd(s.slapd, append(settings, site.Yearly, "watch_interval: 50ms", fmt.Sprintf("users: {bases: [%q], filter: '(uid=*)'}", base))...)
}

// touch edits everybody, so that any daemon looks at them again.
func (s scoped) touch() {
	for _, name := range outsiders {
		s.slapd.Set(outsiderDN(name), "description", time.Now().String())
	}
	time.Sleep(3 * time.Second)
}

func TestADaemonFollowsASyncWithItsOwnEditedFile(t *testing.T) {
	t.Parallel()
	s := newScoped(t, "sqlite")
	s.use("idbridge.yaml", false)
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	for _, wide := range []bool{true, false} {
		s.Writes()
		s.use("idbridge.yaml", wide)
		s.AwaitProblem("configuration", "in this configuration differ")
		s.Run(0, "sync")
		s.touch()
		s.WantWrites(site.Repeat(3, map[bool]string{true: "Create", false: "Suspend"}[wide])...)
		s.AwaitHealthy()
	}
	s.slapd.Set(site.PersonDN("ann"), "title", "Followed")
	testbed.Eventually(t, "the daemon works on", func() bool { return s.User("ann").GetJobTitle() == "Followed" })
	daemon.Stop()
}

func TestADaemonWithAnOlderFileStandsBackAndStillLocksOut(t *testing.T) {
	t.Parallel()
	s := newScoped(t, "redis")
	s.use("old.yaml", false, "on_remove: delete")
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	s.Writes()

	// The new file also has a source that the daemon does not know.
	s.use("new.yaml", true, "mapping: {job_title: sn}")
	export := strings.ReplaceAll(site.PeopleLDIF(site.Crowd(200)), "\nuid: ", "\nentryUUID: ")
	s.Sources += fmt.Sprintf("\n  - {name: more, type: ldap, url: 'file:%s', domain: example.com, mapping: {username: entryUUID}}", testbed.WriteFile(t, s.Folder, "more.ldif", export))
	s.Run(0, "sync")
	s.AwaitProblem("configuration", "stands back")
	s.slapd.Set(site.PersonDN("ann"), "title", "Mapped no more")
	s.touch()
	s.WantWrites(append(site.Repeat(203, "Create"), site.Repeat(3, "Update(job_title)")...)...)

	s.slapd.Set(site.PersonDN("bob"), "nsAccountLock", "TRUE")
	s.slapd.Set(outsiderDN("dan"), "nsAccountLock", "TRUE")
	s.AwaitStatus(idp.User_SUSPENDED, "bob", "dan")
	s.WantWrites("Suspend", "Suspend")

	// A reload is how to go back on purpose.
	s.use("old.yaml", false, "on_remove: delete")
	daemon.Signal(syscall.SIGHUP)
	for _, name := range outsiders { // whoever the watch sees leave before the run does is only suspended at first
		testbed.Eventually(t, name+" is removed", func() bool { return s.User(name).GetStatus() != idp.User_ACTIVE })
	}
	s.AwaitHealthy()
	daemon.Stop()
}

func TestReplicasThatOverlapUndoNothing(t *testing.T) {
	t.Parallel()
	s := newScoped(t, "redis")
	s.use("old.yaml", false, "on_remove: delete")
	old := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	s.Writes()
	s.use("new.yaml", true, "on_remove: delete")
	next := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, outsiders...)
	old.AwaitLog("standing back")
	s.touch()
	s.WantWrites("Create", "Create", "Create")

	// As a mounted ConfigMap does, the old replica's file catches up.
	s.ConfigName = "old.yaml"
	s.WriteConfig()
	old.AwaitLog("reloaded the configuration")
	next.Stop()
	s.AwaitHealthy()
	s.slapd.Set(outsiderDN("dan"), "title", "Followed")
	testbed.Eventually(t, "the old replica carries on", func() bool { return s.User("dan").GetJobTitle() == "Followed" })
	old.Stop()
}
