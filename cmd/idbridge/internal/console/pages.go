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

	"github.com/idbridge/idbridge/internal/words"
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
	"spaced":  func(name any) string { return strings.ReplaceAll(fmt.Sprint(name), "_", " ") },
}).ParseFS(files, "templates/*.html"))

// page is what every template gets.
type page struct {
	Title, Path, PoolID string
	// FormToken is empty before signing in.
	FormToken string
	Notice    string
	Query     string
	View      any
	Content   template.HTML
}

// Menu lists the console's pages as pairs of path and title.
func (page) Menu() [][2]string {
	return [][2]string{{"/", "Overview"}, {"/runs", "Runs"}, {"/failures", "Failures"}, {"/holds", "Holds"}, {"/search", "Search"}, {"/audit", "Audit log"}}
}

// notices are fixed, so that a link cannot put words into the page.
var notices = map[string]string{
	"approve": "Approved. The changes are being made.",
	"pause":   "Paused. Only lock-outs are made.",
	"resume":  "Resumed. The changes that have waited are being made.",
	"retry":   "The failures have been queued again.",
	"sync":    "The sync has been requested. Reload in a moment to see the result.",
}

func (s *server) addPages(mux *http.ServeMux) {
	mux.Handle("GET /static/{name}", http.FileServerFS(files))
	mux.Handle("GET /sign-in", http.RedirectHandler("/", http.StatusSeeOther))
	mux.HandleFunc("POST /sign-in", s.signIn)
	for pattern, handler := range map[string]http.HandlerFunc{
		"GET /{$}":                 asPage(s, "overview", "Overview", s.overview),
		"GET /runs":                asPage(s, "runs", "Runs", s.runs),
		"GET /failures":            asPage(s, "failures", "Failures", s.failures),
		"GET /holds":               asPage(s, "holds", "Holds", s.holds),
		"GET /search":              asPage(s, "search", "Search", s.search),
		"GET /explain":             asPage(s, "explain", "Explain", s.explain),
		"GET /audit":               asPage(s, "audit", "Audit log", s.audit),
		"POST /holds/{id}/approve": asForm(s, "/holds?done=approve", s.approve),
		"POST /pause":              asForm(s, "/?done=pause", s.setPaused(true)),
		"POST /resume":             asForm(s, "/?done=resume", s.setPaused(false)),
		"POST /retry":              asForm(s, "/failures?done=retry", s.retry),
		"POST /sync":               asForm(s, "/?done=sync", s.syncNow),
		"POST /sign-out": func(writer http.ResponseWriter, request *http.Request) {
			s.setSession(writer, request, false)
			http.Redirect(writer, request, "/", http.StatusSeeOther)
		},
	} {
		mux.Handle(pattern, s.guard(handler))
	}
}

func (s *server) guard(next http.HandlerFunc) http.HandlerFunc {
	return func(writer http.ResponseWriter, request *http.Request) {
		switch token := s.formToken(request); {
		case s.hasBearer(request):
			next(writer, request)
		case token == "":
			challenge(writer)
			s.render(writer, request, http.StatusUnauthorized, "sign-in", "Sign in", false)
		case request.Method == http.MethodPost && !same(request.PostFormValue("form_token"), token):
			s.render(writer, request, http.StatusForbidden, "error", "Nothing was done", "The form is not from this sign-in. Go back, and reload it.")
		default:
			next(writer, request)
		}
	}
}

func (s *server) signIn(writer http.ResponseWriter, request *http.Request) {
	if !s.isToken(request.PostFormValue("token")) {
		challenge(writer)
		s.render(writer, request, http.StatusUnauthorized, "sign-in", "Sign in", true)
		return
	}
	s.setSession(writer, request, true)
	http.Redirect(writer, request, "/", http.StatusSeeOther)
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
	shown := page{Title: title, Path: request.URL.Path, FormToken: s.formToken(request), View: view}
	if status != http.StatusUnauthorized {
		shown.PoolID, shown.Notice, shown.Query = s.poolID, notices[query.Get("done")], query.Get("q")+query.Get("who")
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
