package console

import (
	"bytes"
	"cmp"
	"embed"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/listing"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
)

//go:embed templates static
var files embed.FS

// shownRows is how many of one list a page shows. The API has them all.
const shownRows = 200

var templates = template.Must(template.New("").Funcs(template.FuncMap{
	"moment":  words.Moment,
	"count":   words.Count,
	"span":    words.Span,
	"seconds": func(count float64) string { return words.Span(time.Duration(count * float64(time.Second))) },
	"sum":     func(a, b int) int { return a + b },
	"upTo":    func(length int) int { return min(length, shownRows) },
	"beyond":  func(length int) int { return max(length-shownRows, 0) },
	"values":  listing.Values,
	"states":  engine.ListStates,
	"title":   func(word string) string { return strings.ToUpper(word[:1]) + word[1:] },
	"spaced":  func(name any) string { return strings.ReplaceAll(fmt.Sprint(name), "_", " ") },
}).ParseFS(files, "templates/*.html"))

// page is what every template gets.
type page struct {
	Title, Path, PoolID string
	// FormToken is empty before signing in.
	FormToken string
	// Name is the caller's, and MayAct is false for a viewer.
	Name   string
	MayAct bool
	Notice string
	// Query is for the search box, and Asked has every parameter.
	Query   string
	Asked   url.Values
	Sources []string
	View    any
	Content template.HTML
}

// Menu lists the console's pages as pairs of path and title.
func (page) Menu() [][2]string {
	return [][2]string{{"/", "Overview"}, {"/list", "People"}, {"/holds", "Holds"}, {"/failures", "Failures"}, {"/runs", "Runs"}, {"/audit", "Audit log"}}
}

// notices are fixed, so that a link cannot put words into the page.
var notices = map[string]string{
	"approve": "Approved. The changes are being made.",
	"reject":  "Rejected. Those changes will not be made.",
	"reload":  "This daemon has read its configuration again.",
	"pause":   "Paused. Only lock-outs are made.",
	"resume":  "Resumed. The changes that have waited are being made.",
	"retry":   "The failures have been queued again.",
	"sync":    "The sync has been requested. Reload in a moment to see the result.",
}

func (s *server) pageRoutes() map[string]http.HandlerFunc {
	people := s.orListExport(asPage(s, "list", "People", s.list))
	return map[string]http.HandlerFunc{
		"GET /{$}":                 asPage(s, "overview", "Overview", s.overview),
		"GET /runs":                asPage(s, "runs", "Runs", s.runs),
		"GET /failures":            asPage(s, "failures", "Failures", s.failures),
		"GET /holds":               asPage(s, "holds", "Holds", s.holds),
		"GET /holds/{id}":          asPage(s, "hold", "A hold", s.hold),
		"GET /list":                people,
		"GET /search":              people,
		"GET /explain":             asPage(s, "explain", "Explain", s.explainWithMembers),
		"GET /audit":               s.orAuditExport(asPage(s, "audit", "Audit log", s.auditPage)),
		"POST /holds/{id}/confirm": asPage(s, "confirm", "Are you sure?", s.confirm),
		"POST /holds/{id}/approve": asForm(s, "/holds?done=approve", s.approve),
		"POST /holds/{id}/reject":  asForm(s, "/holds?done=reject", s.reject),
		"POST /pause":              asForm(s, "/?done=pause", s.setPaused(true)),
		"POST /resume":             asForm(s, "/?done=resume", s.setPaused(false)),
		"POST /reload":             asForm(s, "/?done=reload", s.reloadNow),
		"POST /retry":              asForm(s, "/failures?done=retry", s.retry),
		"POST /sync":               asForm(s, "/?done=sync", s.syncNow),
	}
}

func (s *server) addPages(mux *http.ServeMux) {
	mux.Handle("GET /static/{name}", http.FileServerFS(files))
	mux.Handle("GET /sign-in", http.RedirectHandler("/", http.StatusSeeOther))
	mux.HandleFunc("POST /sign-in", s.signIn)
	mux.Handle("POST /sign-out", s.signedIn(s.signOut))
	if s.admin.OIDC.Issuer != "" {
		mux.HandleFunc("GET /oidc/start", s.goToProvider)
		mux.HandleFunc("GET "+config.CallbackPath, s.returnFromProvider)
	}
	for pattern, handler := range s.pageRoutes() {
		mux.Handle(pattern, s.guard(handler))
	}
	mux.HandleFunc("/", s.notFound)
}

// notFound needs no sign-in, and so shows nothing but the way back.
func (s *server) notFound(writer http.ResponseWriter, request *http.Request) {
	status := http.StatusNotFound
	for pattern := range s.pageRoutes() {
		if _, path, _ := strings.Cut(pattern, " "); path == request.URL.Path {
			status = http.StatusMethodNotAllowed
		}
	}
	s.render(writer, request, status, "error", "There is no such page", "The console has nothing at this address.")
}

func asPage[View any](s *server, name, title string, view func(*http.Request) (View, error)) http.HandlerFunc {
	return func(writer http.ResponseWriter, request *http.Request) {
		if shown, err := view(request); err != nil {
			s.render(writer, request, statusOf(err), "error", "That cannot be shown", err.Error())
		} else {
			s.render(writer, request, http.StatusOK, name, title, shown)
		}
	}
}

func asForm[View any](s *server, next string, act func(*http.Request) (View, error)) http.HandlerFunc {
	return func(writer http.ResponseWriter, request *http.Request) {
		if _, err := act(request); err != nil {
			s.render(writer, request, statusOf(err), "error", "That was not done", err.Error())
		} else if who := request.FormValue("user"); who != "" {
			http.Redirect(writer, request, "/explain?done=sync&who="+url.QueryEscape(who), http.StatusSeeOther)
		} else {
			http.Redirect(writer, request, next, http.StatusSeeOther)
		}
	}
}

func (s *server) render(writer http.ResponseWriter, request *http.Request, status int, name, title string, view any) {
	query := request.URL.Query()
	who := callerOf(request)
	shown := page{Title: title, Path: request.URL.Path, FormToken: who.formToken, Name: who.Name, MayAct: who.Role == config.Operator, View: view}
	if who.Role != "" {
		shown.PoolID, shown.Notice, shown.Query = s.poolID, notices[query.Get("done")], query.Get("q")+query.Get("who")
		shown.Asked, shown.Sources = query, s.sourceNames
	}
	var content, whole bytes.Buffer
	err := templates.ExecuteTemplate(&content, name+".html", shown)
	shown.Content = template.HTML(content.String()) //nolint:gosec // a template has just escaped it
	if err = cmp.Or(err, templates.ExecuteTemplate(&whole, "layout.html", shown)); err != nil {
		s.log.ErrorContext(request.Context(), "a page of the console cannot be rendered", "error", err)
		http.Error(writer, "the page cannot be rendered", http.StatusInternalServerError)
		return
	}
	writer.Header().Set("Content-Type", "text/html; charset=utf-8")
	writer.WriteHeader(status)
	_, _ = whole.WriteTo(writer)
}
