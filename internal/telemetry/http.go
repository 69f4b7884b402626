package telemetry

import (
	"net/http"
	"slices"
	"strconv"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

var knownMethods = []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}

// ObserveSCIM counts requests, and gives each a span. Paths are left out, as a filter names a person.
func (t *Telemetry) ObserveSCIM(next http.Handler) http.Handler {
	return http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
		method, answer := request.Method, &statusWriter{ResponseWriter: writer, status: http.StatusOK}
		if !slices.Contains(knownMethods, method) {
			method = "OTHER"
		}
		if t.Tracer != nil {
			ctx := propagation.TraceContext{}.Extract(request.Context(), propagation.HeaderCarrier(request.Header))
			ctx, span := t.Tracer.Start(ctx, "SCIM "+method, trace.WithSpanKind(trace.SpanKindServer))
			request = request.WithContext(ctx)
			defer func() {
				if span.SetAttributes(attribute.Int("http.response.status_code", answer.status)); answer.status >= http.StatusInternalServerError {
					span.SetStatus(codes.Error, "")
				}
				span.End()
			}()
		}
		next.ServeHTTP(answer, request)
		t.requests.Add(request.Context(), 1, Labels("method", method, "code", strconv.Itoa(answer.status)))
	})
}
