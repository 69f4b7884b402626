package inspect_test

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/inspect"
)

func TestTheVerdictSaysWhySomebodyCannotSignIn(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
		delete(w.Person("u01"), "sambaNTPassword")
		w.Hub.AddUser("u02@example.com", "")
		w.Run(false)
		w.Person("u03")["nsAccountLock"] = "TRUE"
		w.Remove("u04")
		w.SuspendInCloud("u05")
		w.Run(false)
		opened := w.Open(false)
		defer opened.Close()
		for who, want := range map[string]string{
			"u00": "Can sign in as u00@example.com", `CORP\u00`: "Can sign in", "id-u00": "Can sign in",
			"u01": "has been given no password", "u02": "no account could be made",
			"u03": "suspended, being disabled in source corp", "u04": "suspended, being removed in source corp", "u05": "suspended, and not by idbridge",
		} {
			explained, err := inspect.Explain(t.Context(), opened, who)
			testbed.Must(t, err)
			testbed.Equal(t, "people named "+who, len(explained.People), 1)
			testbed.Contains(t, explained.People[0].Verdict, want)
		}
		status, err := inspect.ReadStatus(t.Context(), opened)
		testbed.Must(t, err)
		corp := status.Sources[0]
		testbed.Equal(t, "people, failures and runs", []int{corp.People, corp.Failures, len(corp.Runs)}, []int{19, 1, 2})
	})
}

func TestANameMustMeanOnePerson(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Person("ann")["mail"], w.Person("bob")["mail"] = "shared@example.com", "shared@example.com"
		w.Seed()
		w.Add("dan")
		opened := w.Open(false)
		defer opened.Close()
		keys, err := inspect.Keys(t.Context(), opened, "dan")
		testbed.Must(t, err)
		testbed.Equal(t, "the keys of somebody who has not been read yet", keys, []string{"id-dan"})
		for who, want := range map[string]string{"shared@example.com": "is 2 people", "nobody": "no source has them"} {
			_, err := inspect.Keys(t.Context(), opened, who)
			testbed.Fails(t, err, want)
		}
	})
}
