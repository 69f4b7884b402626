// Package telemetry sets up OpenTelemetry and the log. Metrics are always kept
// for Prometheus. Traces and metrics are exported by OTLP when the standard
// OTEL_* variables ask for that.
package telemetry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"
)

// Telemetry is one process's.
type Telemetry struct {
	// Tracer is nil unless spans go anywhere.
	Tracer trace.Tracer
	Meter  metric.Meter
	// Prometheus serves the metrics.
	Prometheus http.Handler

	requests metric.Int64Counter
	stops    []func(context.Context) error
}

const (
	protocolGRPC = "grpc"
	protocolHTTP = "http/protobuf"
)

// protocolOf returns how a signal, TRACES or METRICS, is exported, or nothing if it is not.
func protocolOf(signal string) (string, error) {
	setting := func(name string) string {
		return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_"+signal+"_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name))
	}
	exporters, protocol := os.Getenv("OTEL_"+signal+"_EXPORTER"), cmp.Or(setting("PROTOCOL"), protocolHTTP)
	switch wanted := strings.Contains(exporters, "otlp") || exporters == "" && setting("ENDPOINT") != ""; {
	case !wanted, strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true"):
		return "", nil
	case protocol != protocolGRPC && protocol != protocolHTTP:
		return "", fmt.Errorf("OTEL_EXPORTER_OTLP_PROTOCOL is %q, and must be %s or %s", protocol, protocolGRPC, protocolHTTP)
	}
	return protocol, nil
}

// Start connects to nothing until there is something to export.
func Start(ctx context.Context, version string, log *slog.Logger) (*Telemetry, error) {
	// A collector that is down would fill the log.
	rarely := &rate.Sometimes{Interval: time.Minute}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { rarely.Do(func() { log.Warn("telemetry is failing", "error", err) }) }))
	service, err := resource.New(ctx, resource.WithTelemetrySDK(),
		resource.WithAttributes(attribute.String("service.name", "idbridge"), attribute.String("service.version", version), attribute.String("service.instance.id", uuid.NewString())),
		resource.WithFromEnv())
	if err != nil {
		return nil, err
	}
	t := &Telemetry{}
	return t, errors.Join(t.startTraces(ctx, service), t.startMetrics(ctx, service))
}

func (t *Telemetry) startTraces(ctx context.Context, service *resource.Resource) error {
	var exporter sdktrace.SpanExporter
	protocol, err := protocolOf("TRACES")
	switch protocol {
	case protocolGRPC:
		exporter, err = otlptracegrpc.New(ctx)
	case protocolHTTP:
		exporter, err = otlptracehttp.New(ctx)
	}
	if err != nil || protocol == "" {
		return err
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(service))
	t.Tracer, t.stops = provider.Tracer("idbridge"), append(t.stops, provider.Shutdown)
	return nil
}

func (t *Telemetry) startMetrics(ctx context.Context, service *resource.Resource) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	reader, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo())
	if err != nil {
		return err
	}
	options := []sdkmetric.Option{sdkmetric.WithReader(reader), sdkmetric.WithResource(service)}
	var exporter sdkmetric.Exporter
	protocol, err := protocolOf("METRICS")
	switch protocol {
	case protocolGRPC:
		exporter, err = otlpmetricgrpc.New(ctx)
	case protocolHTTP:
		exporter, err = otlpmetrichttp.New(ctx)
	}
	if err != nil {
		return err
	}
	if protocol != "" {
		options = append(options, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter)))
	}
	provider := sdkmetric.NewMeterProvider(options...)
	t.Meter, t.Prometheus, t.stops = provider.Meter("idbridge"), promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), append(t.stops, provider.Shutdown)
	t.requests, err = t.Meter.Int64Counter("idbridge.scim.requests", metric.WithDescription("SCIM requests, by their HTTP status."))
	return err
}

// Stop exports what is left, if the collector takes it soon.
func (t *Telemetry) Stop() {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	for _, stop := range t.stops {
		if err := stop(ctx); err != nil {
			otel.Handle(err)
		}
	}
}

// Labels turns pairs of name and value into a measurement's labels.
func Labels(pairs ...string) metric.MeasurementOption {
	labels := make([]attribute.KeyValue, 0, len(pairs)/2)
	for pair := range slices.Chunk(pairs, 2) {
		labels = append(labels, attribute.String(pair[0], pair[1]))
	}
	return metric.WithAttributes(labels...)
}
