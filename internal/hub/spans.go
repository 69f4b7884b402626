package hub

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/attribute"
	otelcodes "go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/status"
)

// startSpan starts a span only within a trace that is being recorded.
func startSpan(ctx context.Context, name string) (context.Context, trace.Span) {
	parent := trace.SpanFromContext(ctx)
	if !parent.IsRecording() {
		return ctx, nil
	}
	return parent.TracerProvider().Tracer("idbridge").Start(ctx, name, trace.WithSpanKind(trace.SpanKindClient))
}

// endSpan records only an error's code, since its message can quote a person's data.
func endSpan(span trace.Span, err error, attributes ...attribute.KeyValue) {
	if span == nil {
		return
	}
	if failure, ok := errors.AsType[*Error](err); ok {
		span.SetStatus(otelcodes.Error, failure.Code.String())
	} else if err != nil {
		span.SetStatus(otelcodes.Error, status.Code(err).String())
	}
	span.SetAttributes(attributes...)
	span.End()
}
