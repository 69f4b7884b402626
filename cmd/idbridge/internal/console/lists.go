package console

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"math"
	"net/http"
	"net/url"
	"strconv"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/listing"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

const (
	pageSize = 100
	maxLimit = 50_000
)

// paging reads limit and offset. An export has everything unless it gives a limit.
func paging(request *http.Request, usualLimit int) (offset, limit int, err error) {
	offset, offsetErr := strconv.Atoi(cmp.Or(request.FormValue("offset"), "0"))
	limit, limitErr := strconv.Atoi(cmp.Or(request.FormValue("limit"), strconv.Itoa(usualLimit)))
	switch {
	case limitErr != nil, limit < 1, limit > maxLimit:
		return 0, 0, yamlconfig.Errorf("limit must be from 1 to %d", maxLimit)
	case offsetErr != nil, offset < 0, offset > math.MaxInt32:
		return 0, 0, yamlconfig.Errorf("offset must be a count")
	case request.FormValue("format") != "" && request.FormValue("limit") == "":
		return offset, 0, nil
	}
	return offset, limit, nil
}

// linkTo returns the request's own address with one parameter changed, and back on the first page unless that is the one.
func linkTo(request *http.Request, name, value string) string {
	query := request.URL.Query()
	maps.DeleteFunc(query, func(name string, values []string) bool {
		return name == "offset" || name == "after" || name == "done" || values[0] == ""
	})
	query.Set(name, value)
	return (&url.URL{Path: request.URL.Path, RawQuery: query.Encode()}).String()
}

// pager has the links of a list's page. Those that lead nowhere are empty.
type pager struct {
	From, To, Total           int
	Previous, Next, CSV, JSON string
}

func newPager(request *http.Request, offset, limit, total int) pager {
	links := pager{From: min(offset+1, total), To: min(offset+limit, total), Total: total}
	if offset > 0 {
		links.Previous = linkTo(request, "offset", strconv.Itoa(max(offset-limit, 0)))
	}
	if offset+limit < total {
		links.Next = linkTo(request, "offset", strconv.Itoa(offset+limit))
	}
	return links
}

func (p pager) withExports(request *http.Request) pager {
	p.CSV, p.JSON = linkTo(request, "format", "csv"), linkTo(request, "format", "json")
	return p
}

type listView struct {
	engine.List
	Pager pager `json:"-"`
}

func (s *server) listBy(request *http.Request, usualLimit int) (view listView, err error) {
	query := engine.ListQuery{State: request.FormValue("state"), Source: request.FormValue("source"), Group: request.FormValue("group"), Text: request.FormValue("q")}
	if query.Offset, query.Limit, err = paging(request, usualLimit); err == nil {
		view.List, err = s.engine.List(request.Context(), query)
	}
	view.Pager = newPager(request, query.Offset, query.Limit, view.Total).withExports(request)
	return view, err
}

func (s *server) list(request *http.Request) (listView, error) { return s.listBy(request, pageSize) }

type searchView struct {
	Matches []engine.Match `json:"matches"`
	Total   int            `json:"total"`
}

func (s *server) search(request *http.Request) (searchView, error) {
	const usualLimit = 50
	view, err := s.listBy(request, usualLimit)
	return searchView{view.People, view.Total}, err
}

// explainView adds the first members of each group.
type explainView struct {
	engine.Explanation
	Members map[string]engine.List
}

func (s *server) explainWithMembers(request *http.Request) (view explainView, err error) {
	view.Explanation, err = s.explain(request)
	view.Members = map[string]engine.List{}
	for _, group := range view.Groups {
		if err == nil && group.Pool != nil {
			view.Members[group.Keys[0]], err = s.engine.List(request.Context(), engine.ListQuery{Group: group.Keys[0], Limit: pageSize})
		}
	}
	return view, err
}

func (s *server) auditQuery(request *http.Request) (query engine.AuditQuery, err error) {
	query = engine.AuditQuery{Who: request.FormValue("who"), Action: request.FormValue("action"), After: request.FormValue("after")}
	var sinceErr error
	query.Since, sinceErr = listing.ParseSince(request.FormValue("since"), s.engine.Now())
	_, query.Limit, err = paging(request, pageSize)
	return query, cmp.Or(sinceErr, err)
}

// auditView has one page of all records, and the latest of each kind by themselves.
type auditView struct {
	engine.AuditPage
	Actions []engine.AuditEntry `json:"actions"`
	Changes []engine.AuditEntry `json:"changes"`
	Pager   pager               `json:"-"`
}

func (s *server) auditPage(request *http.Request) (view auditView, err error) {
	query, err := s.auditQuery(request)
	if err == nil {
		view.AuditPage, err = s.engine.Audit(request.Context(), query)
	}
	if view.Pager = view.Pager.withExports(request); view.Next != "" {
		view.Pager.Next = linkTo(request, "after", view.Next)
	}
	return view, err
}

func (s *server) audit(request *http.Request) (auditView, error) {
	view, err := s.auditPage(request)
	if err != nil {
		return view, err
	}
	query, _ := s.auditQuery(request)
	query.Kind = engine.AuditActions
	actions, actionsErr := s.engine.Audit(request.Context(), query)
	query.Kind = engine.AuditChanges
	changes, changesErr := s.engine.Audit(request.Context(), query)
	view.Actions, view.Changes = actions.Records, changes.Records
	return view, errors.Join(actionsErr, changesErr)
}

func (s *server) orAuditExport(page http.HandlerFunc) http.HandlerFunc {
	return s.orExport("audit", page, func(to io.Writer, request *http.Request, asCSV bool) error {
		query, err := s.auditQuery(request)
		if err != nil {
			return err
		}
		if asCSV {
			return listing.WriteAuditCSV(request.Context(), to, s.engine, query)
		}
		return listing.WriteAuditJSON(request.Context(), to, s.engine, query)
	})
}

func (s *server) orListExport(page http.HandlerFunc) http.HandlerFunc {
	return s.orExport("people", page, func(to io.Writer, request *http.Request, asCSV bool) error {
		view, err := s.list(request)
		if err != nil {
			return err
		}
		if asCSV {
			return listing.WriteListCSV(to, view.List)
		}
		return json.NewEncoder(to).Encode(view)
	})
}

// download sends its headers with the first bytes, so that an early error can still be answered as one.
type download struct {
	http.ResponseWriter
	name, contentType string
	begun             bool
}

func (d *download) Write(data []byte) (int, error) {
	if !d.begun {
		d.Header().Set("Content-Type", d.contentType)
		d.Header().Set("Content-Disposition", `attachment; filename="`+d.name+`"`)
	}
	d.begun = true
	return d.ResponseWriter.Write(data)
}

// orExport answers a request that has a format with a file.
func (s *server) orExport(name string, page http.HandlerFunc, write func(to io.Writer, request *http.Request, asCSV bool) error) http.HandlerFunc {
	return func(writer http.ResponseWriter, request *http.Request) {
		format := request.FormValue("format")
		if format == "" {
			page(writer, request)
			return
		}
		file := &download{ResponseWriter: writer, name: name + "." + format, contentType: map[string]string{"csv": "text/csv; charset=utf-8", "json": "application/json"}[format]}
		buffered, err := bufio.NewWriter(file), yamlconfig.Errorf("format must be csv or json")
		if file.contentType != "" {
			err = write(buffered, request, format == "csv")
		}
		switch {
		case err == nil:
			_ = buffered.Flush() // fails only if the client has gone
		case file.begun:
			s.log.ErrorContext(request.Context(), "an export has been cut short", "error", err)
			panic(http.ErrAbortHandler) // so that the client does not take it for whole
		default:
			writeJSON(writer, statusOf(err), errorView{err.Error()})
		}
	}
}
