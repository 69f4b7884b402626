package scheduler_test

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
)

func TestAPlanRemembersWhatItHasPretendedToDo(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups + ", on_remove: delete, guard: {max_percent: 100}")
		w.AddGroup("sales", "ann", "bob")
		w.AddGroup("old", "cat")
		w.Converge(map[string]string{"sales": "ann bob", "old": "cat"})

		// Two logins swap, and a new group takes the name of one that is deleted.
		w.Person("ann")["uid"], w.Person("bob")["uid"] = "bob", "ann"
		delete(w.Groups, "old")
		w.AddGroup("new", "ann").Name = "old"
		w.Groups["sales"].Members = []string{"bob", "cat"}
		w.Converge(map[string]string{"sales": "ann cat", "old": "bob"})
	})
}
