package scim

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"
)

// pathPrefix is the path under which the endpoint is served.
const pathPrefix = "/scim/v2"

// requestTimeout ends a request that the store keeps waiting.
const requestTimeout = 30 * time.Second

// HandlerOptions configure the endpoint.
type HandlerOptions struct {
	Sources []*Source
	// BaseURL is the endpoint's address as clients see it. If empty, each request tells.
	BaseURL string
	// Rate is how many requests a second each source may make; 0 is unlimited.
	Rate float64
	// Available is asked before the store is used.
	Available func() bool
	// BeforeChange, if set, makes durable all that is stored. A repeat of a request
	// that was applied but not acknowledged writes nothing, and would skip that.
	BeforeChange func(context.Context) error
	// OnFault is told of each fault of the store.
	OnFault func(context.Context, error)
}

type credential struct {
	digest  [sha256.Size]byte
	source  *Source
	limiter *rate.Limiter
}

type handler struct {
	HandlerOptions
	credentials []credential
	largeTurn   chan struct{}
}

// NewHandler returns the endpoint. A request's bearer token selects its source.
func NewHandler(options HandlerOptions) http.Handler {
	h := &handler{HandlerOptions: options, largeTurn: make(chan struct{}, 1)}
	for _, source := range options.Sources {
		limiter := rate.NewLimiter(rate.Inf, 0)
		if options.Rate > 0 {
			limiter = rate.NewLimiter(rate.Limit(options.Rate), 1+int(min(options.Rate, 1e6)))
		}
		for _, token := range source.Tokens {
			h.credentials = append(h.credentials, credential{sha256.Sum256([]byte(token.Reveal())), source, limiter})
		}
	}
	return h
}

// authenticate compares digests, and with every token, so that its time tells nothing.
func (h *handler) authenticate(request *http.Request) (found *credential) {
	scheme, token, _ := strings.Cut(request.Header.Get("Authorization"), " ")
	presented := sha256.Sum256([]byte(strings.TrimSpace(token)))
	for index := range h.credentials {
		if subtle.ConstantTimeCompare(presented[:], h.credentials[index].digest[:]) == 1 && strings.EqualFold(scheme, "Bearer") {
			found = &h.credentials[index]
		}
	}
	return found
}

func (h *handler) ServeHTTP(writer http.ResponseWriter, request *http.Request) {
	ctx, cancel := context.WithTimeout(request.Context(), requestTimeout)
	defer cancel()
	call := &exchange{writer: writer, request: request, largeTurn: h.largeTurn}
	defer call.endTurn()
	var err error
	switch caller := h.authenticate(request); {
	case caller == nil:
		writer.Header().Set("WWW-Authenticate", `Bearer realm="idbridge"`)
		err = refusal(http.StatusUnauthorized, "the bearer token is missing, or is not that of any source")
	case !caller.limiter.Allow():
		err = refusal(http.StatusTooManyRequests, "the source may make %g requests a second; scim.rate sets that", h.Rate)
	case !h.Available():
		err = refusal(http.StatusServiceUnavailable, "the store does not answer; try again")
	default:
		call.Source, call.baseURL = caller.source, cmp.Or(h.BaseURL, requestedBaseURL(request))
		if h.BeforeChange != nil && request.Method != http.MethodGet {
			err = h.BeforeChange(ctx)
		}
		if err == nil {
			err = call.route(ctx)
		}
	}
	if err == nil {
		return
	}
	refused, ok := errors.AsType[clientError](err)
	if !ok {
		// Never a 404, after which clients create the resource again, and never the cause, which names our servers.
		refused = clientError{Status: http.StatusServiceUnavailable, Detail: "the store does not answer, so the request may not have been applied; try again"}
		h.OnFault(request.Context(), err)
	} else if call.Source != nil && refused.Status != http.StatusNotFound {
		call.Log.LogAttrs(ctx, slog.LevelWarn, "a SCIM request was refused",
			slog.String("method", request.Method), slog.Int("status", refused.Status), slog.String("detail", refused.Detail))
	}
	if slices.Contains([]int{http.StatusTooManyRequests, http.StatusServiceUnavailable, http.StatusRequestEntityTooLarge}, refused.Status) {
		writer.Header().Set("Retry-After", "1")
	}
	call.reply(refused.Status, refused)
}

// exchange is one request of one source.
type exchange struct {
	*Source
	writer  http.ResponseWriter
	request *http.Request
	baseURL string
	query   query
	// largeTurn is full while any request has a large body, and hasTurn is set if this one does.
	largeTurn chan struct{}
	hasTurn   bool
}

func (e *exchange) reply(status int, body any) {
	header := e.writer.Header()
	header.Set("Content-Type", "application/scim+json")
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	e.writer.WriteHeader(status)
	// Writing fails only if the client has gone.
	if rendered, isRendered := body.(json.RawMessage); isRendered {
		_, _ = e.writer.Write(append(rendered, '\n'))
	} else if body != nil {
		_ = json.NewEncoder(e.writer).Encode(body)
	}
}

// methods maps the methods that a path allows to what each does.
type methods map[string]func(context.Context) error

func (e *exchange) route(ctx context.Context) (err error) {
	allowed, err := e.resolve()
	if err != nil {
		return err
	}
	serve := allowed[e.request.Method]
	if serve == nil {
		names := strings.Join(slices.Sorted(maps.Keys(allowed)), ", ")
		e.writer.Header().Set("Allow", names)
		return refusal(http.StatusMethodNotAllowed, "this path takes only %s", names)
	}
	if e.query, err = parseQuery(e.request.URL.RawQuery); err != nil {
		return err
	}
	return serve(ctx)
}

// resolve ignores the case of an endpoint's name, and repeated or trailing slashes.
func (e *exchange) resolve() (methods, error) {
	const maxParts = 4
	parts := strings.FieldsFunc(e.request.URL.Path, func(char rune) bool { return char == '/' })
	unknown := refusal(http.StatusNotFound, "there is no such endpoint; those under %s are Users, Groups, Schemas, ResourceTypes and ServiceProviderConfig", pathPrefix)
	if len(parts) < 2 || len(parts) > maxParts || !strings.EqualFold("/"+parts[0]+"/"+parts[1], pathPrefix) {
		return nil, unknown
	}
	parts = append(parts, "", "")
	name, id := strings.ToLower(parts[2]), parts[3]
	both := []*collection{e.users, e.groups}
	for _, among := range both {
		if name == strings.ToLower(among.endpoint) {
			return e.resourceMethods(among, id), nil
		}
	}
	switch {
	case name == "":
		return methods{http.MethodGet: e.list(both...)}, nil
	case name == ".search" && id == "":
		return methods{http.MethodPost: e.search(both...)}, nil
	case name == "schemas", name == "resourcetypes", name == "serviceproviderconfig" && id == "":
		return methods{http.MethodGet: func(context.Context) error { return e.discover(name, id) }}, nil
	case name == "bulk", name == "me":
		return nil, refusal(http.StatusNotImplemented, "/%s is not supported", parts[2])
	}
	return nil, unknown
}
