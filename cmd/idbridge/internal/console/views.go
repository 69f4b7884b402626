package console

import (
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

func (s *server) status(request *http.Request) (engine.Status, error) {
	return s.engine.Status(request.Context())
}

type activityView struct {
	Hours []engine.AuditHour `json:"hours"`
}

func (s *server) activity(request *http.Request) (view activityView, err error) {
	view.Hours, err = s.engine.Activity(request.Context())
	return view, err
}

type sourceRun struct {
	Source string `json:"source"`
	engine.Run
}

type runsView struct {
	Runs []sourceRun `json:"runs"`
}

func (s *server) runs(request *http.Request) (runsView, error) {
	sources, err := s.engine.Sources(request.Context())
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
	Failures []*engine.FailureGroup `json:"failures"`
}

func (s *server) failures(request *http.Request) (view failuresView, err error) {
	status, err := s.status(request)
	return failuresView{status.Failures}, err
}

type holdsView struct {
	Holds []engine.Hold `json:"holds"`
}

func (s *server) holds(request *http.Request) (view holdsView, err error) {
	view.Holds, err = s.engine.Holds(request.Context())
	return view, err
}

func (s *server) explain(request *http.Request) (engine.Explanation, error) {
	return s.engine.Explain(request.Context(), request.FormValue("who"))
}

type approvedView struct {
	Approved []engine.Hold `json:"approved"`
}

func (s *server) approve(request *http.Request) (view approvedView, err error) {
	view.Approved, err = s.answer(request, true)
	return view, err
}

type rejectedView struct {
	Rejected []engine.Hold `json:"rejected"`
}

func (s *server) reject(request *http.Request) (view rejectedView, err error) {
	view.Rejected, err = s.answer(request, false)
	return view, err
}

func (s *server) answer(request *http.Request, approve bool) ([]engine.Hold, error) {
	names, err := onlyNames(request)
	if err != nil {
		return nil, err
	}
	return s.engine.Answer(request.Context(), actor(request), engine.Answer{Approve: approve, Holds: []string{request.PathValue("id")}, Only: names, Changes: request.Form["change"]})
}

// onlyNames refuses whatever it does not understand, since a request that was
// meant for one person would otherwise answer for everybody.
func onlyNames(request *http.Request) ([]string, error) {
	wrong := yamlconfig.Errorf(`the only parameter is "only", which can be repeated, in the URL or as a form`)
	if request.ParseForm() != nil {
		return nil, wrong
	}
	for name := range request.Form {
		if !slices.Contains([]string{"only", "change", "form_token", "{}"}, name) {
			return nil, wrong
		}
	}
	// A form has been read by now, so any body that is left is of another type.
	if rest, _ := io.ReadAll(request.Body); !slices.Contains([]string{"", "{}", "null"}, strings.TrimSpace(string(rest))) {
		return nil, wrong
	}
	if slices.Contains(request.Form["change"], "") {
		return nil, wrong
	}
	return request.Form["only"], nil
}

// queuedView counts failures, sources or people.
type queuedView struct {
	Queued int `json:"queued"`
}

func (s *server) retry(request *http.Request) (view queuedView, err error) {
	view.Queued, err = s.engine.Retry(request.Context(), actor(request))
	return view, err
}

func (s *server) syncNow(request *http.Request) (queuedView, error) {
	ctx := request.Context()
	who := request.FormValue("user")
	for name := range request.Form {
		if !slices.Contains([]string{"user", "source", "form_token"}, name) || name == "user" && who == "" {
			return queuedView{}, yamlconfig.Errorf("the parameters are source and user, and neither may be empty")
		}
	}
	if who != "" {
		return queuedView{1}, s.engine.QueuePerson(ctx, actor(request), who)
	}
	count, err := s.engine.RequestSync(ctx, actor(request), request.Form["source"]...)
	return queuedView{count}, err
}

type pausedView struct {
	Paused bool `json:"paused"`
}

func (s *server) setPaused(paused bool) func(*http.Request) (pausedView, error) {
	return func(request *http.Request) (pausedView, error) {
		_, err := s.engine.SetPaused(request.Context(), actor(request), paused)
		return pausedView{paused}, err
	}
}

type reloadedView struct {
	Reloaded bool `json:"reloaded"`
}

func (s *server) reloadNow(request *http.Request) (reloadedView, error) {
	return reloadedView{true}, s.reload(request.Context(), actor(request))
}
