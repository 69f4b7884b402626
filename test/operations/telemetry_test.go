//go:build e2e

package operations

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
	"github.com/idbridge/idbridge/internal/testbed/site"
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
			s, slapd := site.New(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF([]string{"dora"}), Settings: testbed.SyncProvider})
			s.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: 20 * time.Millisecond})
			s.UseSlapd(slapd, site.Yearly)
			p := s.ConfigureProvider("", s.Sources+"\nlog: {format: json}", "")
			daemon := s.StartBinary(os.Getenv(site.BinaryVariable), []string{
				"OTEL_EXPORTER_OTLP_ENDPOINT=http://" + listener.Addr().String(), "OTEL_EXPORTER_OTLP_PROTOCOL=" + protocol, "OTEL_SERVICE_NAME=named-by-the-variable",
			}, "serve")
			daemon.AwaitLog(`"login":"dora@example.com"`)
			const given = "0af7651916cd43dd8448eb211c80319c"
			p.Do(http.StatusCreated, "POST /Users", `{"userName":"petra"}`, "traceparent", "00-"+given+"-b7ad6b7169203331-01")
			s.AwaitEmptyQueue()
			slapd.Set(site.PersonDN("dora"), "nsAccountLock", "TRUE")
			daemon.AwaitLog(`"action":"suspend"`)

			traces := map[string]string{}
			for text := range strings.Lines(daemon.Stop()) {
				line := site.Reply{Body: text}
				testbed.Equal(t, "a line of the log is JSON", json.Valid([]byte(text)), true)
				if line.At("msg") == "changed" {
					traces[line.At("action")+" "+line.At("source")] = line.At("trace_id")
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
