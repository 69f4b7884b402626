package console

import (
	"encoding/json"
	"net/http"
)

func (s *server) apiRoutes() map[string]http.HandlerFunc {
	return map[string]http.HandlerFunc{
		"GET /api/v1/status":              asJSON(s.status),
		"GET /api/v1/activity":            asJSON(s.activity),
		"GET /api/v1/runs":                asJSON(s.runs),
		"GET /api/v1/failures":            asJSON(s.failures),
		"GET /api/v1/holds":               asJSON(s.holds),
		"GET /api/v1/search":              asJSON(s.search),
		"GET /api/v1/explain":             asJSON(s.explain),
		"GET /api/v1/audit":               s.orAuditExport(asJSON(s.audit)),
		"GET /api/v1/list":                s.orListExport(asJSON(s.list)),
		"POST /api/v1/holds/{id}/approve": asJSON(s.approve),
		"POST /api/v1/holds/{id}/reject":  asJSON(s.reject),
		"POST /api/v1/pause":              asJSON(s.setPaused(true)),
		"POST /api/v1/resume":             asJSON(s.setPaused(false)),
		"POST /api/v1/reload":             asJSON(s.reloadNow),
		"POST /api/v1/retry":              asJSON(s.retry),
		"POST /api/v1/sync":               asJSON(s.syncNow),
	}
}

// api takes no cookie, so no other site can have a browser call it.
func (s *server) api() http.Handler {
	mux := http.NewServeMux()
	for pattern, handler := range s.apiRoutes() {
		mux.Handle(pattern, handler)
	}
	return http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
		who, status := caller{}, http.StatusUnauthorized
		if token, has := bearerOf(request); has {
			who, status = s.tryToken(writer, request, token)
		}
		switch {
		case status == http.StatusTooManyRequests:
			writeJSON(writer, status, errorView{"too many wrong tokens have come from this address"})
		case status != http.StatusOK:
			challenge(writer)
			writeJSON(writer, status, errorView{"send the admin token as a bearer token"})
		case !who.may(request):
			writeJSON(writer, http.StatusForbidden, errorView{onlyViewer})
		default:
			mux.ServeHTTP(writer, withCaller(request, who))
		}
	})
}

type errorView struct {
	Error string `json:"error"`
}

func asJSON[View any](view func(*http.Request) (View, error)) http.HandlerFunc {
	return func(writer http.ResponseWriter, request *http.Request) {
		if shown, err := view(request); err != nil {
			writeJSON(writer, statusOf(err), errorView{err.Error()})
		} else {
			writeJSON(writer, http.StatusOK, shown)
		}
	}
}

func writeJSON(writer http.ResponseWriter, status int, document any) {
	writer.Header().Set("Content-Type", "application/json")
	writer.WriteHeader(status)
	_ = json.NewEncoder(writer).Encode(document) // fails only if the client has gone
}
