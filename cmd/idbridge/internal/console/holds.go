package console

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// holdView is a hold, with the changes of one page or those that have been ticked.
type holdView struct {
	engine.Hold
	Shown []engine.Held
	Pager pager
	// Verb is approve or reject, and Whole is set if that is for everybody in the hold.
	Verb  string
	Whole bool
}

func (s *server) findHold(request *http.Request) (engine.Hold, error) {
	all, err := s.engine.Holds(request.Context())
	index := slices.IndexFunc(all, func(hold engine.Hold) bool { return hold.ID == request.PathValue("id") })
	if err != nil || index < 0 {
		return engine.Hold{}, cmp.Or(err, fmt.Errorf("%w with this id: it has lapsed, or has been answered", engine.ErrNoHold))
	}
	return all[index], nil
}

func (s *server) hold(request *http.Request) (view holdView, err error) {
	offset, limit, err := paging(request, shownRows)
	if err == nil {
		view.Hold, err = s.findHold(request)
	}
	view.Shown = view.Subjects[min(offset, len(view.Subjects)):min(offset+limit, len(view.Subjects))]
	view.Pager = newPager(request, offset, limit, len(view.Subjects))
	return view, err
}

// confirm changes nothing: it asks whether the answer is meant.
func (s *server) confirm(request *http.Request) (view holdView, err error) {
	if view.Hold, err = s.findHold(request); err != nil {
		return view, err
	}
	view.Verb, view.Whole = strings.CutSuffix(request.PostFormValue("answer"), " all")
	view.Shown = slices.DeleteFunc(slices.Clone(view.Subjects), func(held engine.Held) bool {
		return !view.Whole && !slices.Contains(request.PostForm["change"], held.ID())
	})
	switch {
	case view.Verb != "approve" && view.Verb != "reject":
		return view, yamlconfig.Errorf("the answer must be approve or reject")
	case len(view.Shown) == 0:
		return view, yamlconfig.Errorf("nobody is ticked who is still in the hold; go back, and tick some")
	}
	return view, nil
}
