package admin

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/idbridge/idbridge/internal/audit"
	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/inspect"
	"github.com/idbridge/idbridge/internal/ledger"
)

func (s *server) status(request *http.Request) (inspect.Status, error) {
	return inspect.ReadStatus(request.Context(), s.Bridge)
}

type activityView struct {
	Hours []audit.Hour `json:"hours"`
}

func (s *server) activity(request *http.Request) (view activityView, err error) {
	view.Hours, err = audit.Activity(request.Context(), s.Store)
	return view, err
}

type sourceRun struct {
	Source string `json:"source"`
	ledger.Run
}

type runsView struct {
	Runs []sourceRun `json:"runs"`
}

func (s *server) runs(request *http.Request) (runsView, error) {
	sources, err := inspect.ReadSources(request.Context(), s.Bridge)
	runs := []sourceRun{}
	for _, source := range sources {
		for _, run := range source.Runs {
			runs = append(runs, sourceRun{source.Name, run})
		}
	}
	slices.SortStableFunc(runs, func(a, b sourceRun) int { return b.Started.Compare(a.Started) })
	return runsView{runs}, err
}

type failuresView struct {
	Failures []*bridge.FailureGroup `json:"failures"`
}

func (s *server) failures(request *http.Request) (view failuresView, err error) {
	view.Failures, _, err = s.Attention(request.Context())
	return view, err
}

type holdsView struct {
	Holds []holds.Hold `json:"holds"`
}

func (s *server) holds(request *http.Request) (view holdsView, err error) {
	view.Holds, err = s.Holds().List(request.Context())
	return view, err
}

type searchView struct {
	Matches []inspect.Match `json:"matches"`
}

func (s *server) search(request *http.Request) (view searchView, err error) {
	view.Matches, err = inspect.Search(request.Context(), s.Bridge, request.FormValue("q"))
	return view, err
}

func (s *server) explain(request *http.Request) (inspect.Explanation, error) {
	return inspect.Explain(request.Context(), s.Bridge, request.FormValue("who"))
}

type auditView struct {
	Actions []audit.Entry `json:"actions"`
	Changes []audit.Entry `json:"changes"`
}

func (s *server) audit(request *http.Request) (view auditView, err error) {
	const maxLimit = 50_000
	limit, err := strconv.Atoi(cmp.Or(request.FormValue("limit"), "100"))
	if err != nil || limit < 1 || limit > maxLimit {
		return view, config.Errorf("limit must be from 1 to %d", maxLimit)
	}
	if view.Actions, err = audit.Actions.Latest(request.Context(), s.Store, limit); err == nil {
		view.Changes, err = audit.Changes.Latest(request.Context(), s.Store, limit)
	}
	return view, err
}

type approvedView struct {
	Approved []holds.Hold `json:"approved"`
}

func (s *server) approve(request *http.Request) (view approvedView, err error) {
	view.Approved, err = s.answer(request, true)
	return view, err
}

type rejectedView struct {
	Rejected []holds.Hold `json:"rejected"`
}

func (s *server) reject(request *http.Request) (view rejectedView, err error) {
	view.Rejected, err = s.answer(request, false)
	return view, err
}

func (s *server) answer(request *http.Request, approve bool) ([]holds.Hold, error) {
	names, err := onlyNames(request)
	answer := bridge.Answer{Approve: approve, Holds: []string{request.PathValue("id")}}
	if err == nil {
		answer.Only, err = inspect.Subjects(request.Context(), s.Bridge, names)
	}
	if err != nil {
		return nil, err
	}
	return s.Answer(request.Context(), actor(request), answer)
}

// onlyNames refuses whatever it does not understand, since a request that was
// meant for one person would otherwise answer for everybody.
func onlyNames(request *http.Request) ([]string, error) {
	wrong := config.Errorf(`the only parameter is "only", which can be repeated, in the URL or as a form`)
	if request.ParseForm() != nil {
		return nil, wrong
	}
	for name := range request.Form {
		if !slices.Contains([]string{"only", "form_token", "{}"}, name) {
			return nil, wrong
		}
	}
	// A form has been read by now, so any body that is left is of another type.
	if rest, _ := io.ReadAll(request.Body); !slices.Contains([]string{"", "{}", "null"}, strings.TrimSpace(string(rest))) {
		return nil, wrong
	}
	return request.Form["only"], nil
}

// queuedView counts failures, sources or people.
type queuedView struct {
	Queued int `json:"queued"`
}

func (s *server) retry(request *http.Request) (view queuedView, err error) {
	view.Queued, err = s.Retry(request.Context(), actor(request))
	return view, err
}

func (s *server) syncNow(request *http.Request) (queuedView, error) {
	ctx := request.Context()
	who := request.FormValue("user")
	for name := range request.Form {
		if !slices.Contains([]string{"user", "source", "form_token"}, name) || name == "user" && who == "" {
			return queuedView{}, config.Errorf("the parameters are source and user, and neither may be empty")
		}
	}
	if who != "" {
		keys, err := inspect.Keys(ctx, s.Bridge, who)
		if err == nil {
			err = s.Act(ctx, actor(request), "sync", who, "")
		}
		if err == nil {
			_, err = s.QueuePeople(ctx, keys)
		}
		return queuedView{1}, err
	}
	sources, err := s.Select(request.Form["source"])
	if err == nil {
		err = s.RequestRuns(ctx, actor(request), sources)
	}
	return queuedView{len(sources)}, err
}
