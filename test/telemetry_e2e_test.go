//go:build e2e

package test

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	collectmetrics "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	collecttraces "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

// receiver takes OTLP.
type receiver struct {
	collecttraces.UnimplementedTraceServiceServer
	// all is everything that it was sent, as text.
	all testbed.Buffer

	mu sync.Mutex
	// spans holds the names of the spans of each trace.
	spans map[string][]string
}

func (r *receiver) Export(_ context.Context, request *collecttraces.ExportTraceServiceRequest) (*collecttraces.ExportTraceServiceResponse, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, _ = fmt.Fprint(&r.all, request)
	for _, resource := range request.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				id := hex.EncodeToString(span.GetTraceId())
				r.spans[id] = append(r.spans[id], span.GetName())
			}
		}
	}
	return &collecttraces.ExportTraceServiceResponse{}, nil
}

type metricsReceiver struct {
	collectmetrics.UnimplementedMetricsServiceServer
	all io.Writer
}

func (r metricsReceiver) Export(_ context.Context, request *collectmetrics.ExportMetricsServiceRequest) (*collectmetrics.ExportMetricsServiceResponse, error) {
	_, _ = fmt.Fprint(r.all, request)
	return &collectmetrics.ExportMetricsServiceResponse{}, nil
}

func (r *receiver) ServeHTTP(_ http.ResponseWriter, request *http.Request) {
	body, _ := io.ReadAll(request.Body)
	var traces collecttraces.ExportTraceServiceRequest
	if request.URL.Path == "/v1/traces" && proto.Unmarshal(body, &traces) == nil {
		_, _ = r.Export(request.Context(), &traces)
	} else {
		_, _ = r.all.Write(body)
	}
}

func TestOneTraceFollowsAChange(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"grpc", "http/protobuf"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			got, listener := &receiver{spans: map[string][]string{}}, testbed.Listen(t)
			if protocol == "grpc" {
				server := grpc.NewServer()
				collecttraces.RegisterTraceServiceServer(server, got)
				collectmetrics.RegisterMetricsServiceServer(server, metricsReceiver{all: &got.all})
				go func() { _ = server.Serve(listener) }()
			} else {
				go func() { _ = http.Serve(listener, got) }()
			}
			s, slapd := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF([]string{"dora"}), Settings: testbed.SyncProvider})
			s.hub.SetBehaviour(emulator.Behaviour{OperationDelay: 20 * time.Millisecond})
			s.useSlapd(slapd, yearly)
			p := s.configureProvider("", s.sources+"\nlog: {format: json}", "")
			daemon := s.startBinary(os.Getenv(binaryVariable), []string{
				"OTEL_EXPORTER_OTLP_ENDPOINT=http://" + listener.Addr().String(), "OTEL_EXPORTER_OTLP_PROTOCOL=" + protocol, "OTEL_SERVICE_NAME=named-by-the-variable",
			}, "serve")
			daemon.awaitLog(`"login":"dora@example.com"`)
			const given = "0af7651916cd43dd8448eb211c80319c"
			p.do(http.StatusCreated, "POST /Users", `{"userName":"petra"}`, "traceparent", "00-"+given+"-b7ad6b7169203331-01")
			s.awaitEmptyQueue()
			slapd.Set(personDN("dora"), "nsAccountLock", "TRUE")
			daemon.awaitLog(`"action":"suspend"`)

			traces := map[string]string{}
			for text := range strings.Lines(daemon.stop()) {
				line := reply{body: text}
				testbed.Equal(t, "a line of the log is JSON", json.Valid([]byte(text)), true)
				if line.at("msg") == "changed" {
					traces[line.at("action")+" "+line.at("source")] = line.at("trace_id")
				}
			}
			testbed.Equal(t, "the request's trace", traces["create idp"], given)
			got.mu.Lock()
			defer got.mu.Unlock()
			for change, names := range map[string][]string{
				"create idp": {"SCIM POST", "create the user"}, "create corp": {"full run", "read corp", "create the user"}, "suspend corp": {"read changes of corp", "suspend the user"},
			} {
				testbed.Contains(t, strings.Join(got.spans[traces[change]], ";"), append(names, "work", ";operation")...)
			}
			testbed.Contains(t, got.all.String(), "named-by-the-variable", "idbridge.hub.calls", "idbridge.operation_id")
			testbed.Equal(t, "personal data", regexp.MustCompile("dora|petra").FindString(got.all.String()), "")
		})
	}
}
