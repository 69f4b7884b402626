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
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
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

func TestWhatIsDeployedPassesItsOwnTools(t *testing.T) {
	t.Parallel()
	tool := func(name string, args ...string) string {
		t.Helper()
		output, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", name, err, output)
		}
		return string(output)
	}
	testbed.Contains(t, tool("promtool", "check", "rules", "../deploy/alerts.yaml"), "SUCCESS")
	testbed.Contains(t, tool("promtool", "test", "rules", "testdata/alerts_test.yaml"), "SUCCESS")
	text, err := os.ReadFile("../deploy/idbridge.service")
	testbed.Must(t, err)
	unit := testbed.WriteFile(t, t.TempDir(), "idbridge.service", strings.Replace(string(text), "/usr/bin/idbridge", os.Getenv(binaryVariable), 1))
	testbed.Equal(t, "systemd's complaints", strings.Contains(tool("systemd-analyze", "verify", unit), "idbridge.service"), false)
	testbed.Contains(t, tool("systemd-analyze", "security", "--offline=true", "--threshold=20", unit), "Overall exposure level")
}

func TestCheckAndExplainOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(crowd(510))})
	s.useSlapd(slapd)
	testbed.Contains(t, s.idbridge(0, "check"), "takes the bind, and has the dialect openldap", "no limit stops a read of all 510 people", "pass     store")
	testbed.Equal(t, "keys in Redis", testbed.Redis{Server: s.store.server, Address: strings.TrimPrefix(s.store.url, "redis://")}.Do("DBSIZE"), "0")
	for setting, want := range map[string]string{
		bindAs(testbed.LimitedDN): "Cure: raise the bind account's size limit", bindAs("cn=nobody"): "Cure: check the account",
		"ca_file: " + testbed.NewCertificates(t).CAFile: "Cure: set ca_file", "users: {bases: ['ou=Typo," + testbed.Suffix + "']}": "does not exist",
		"url: ldaps://" + testbed.FreeAddress(t): "the server is up",
	} {
		s.useSlapd(slapd, setting)
		testbed.Contains(t, s.idbridge(1, "check"), want)
	}

	s.useSlapd(slapd, fmt.Sprintf("users: {bases: [%q], filter: (uid=u0*)}", testbed.PeopleOU))
	daemon := s.start("serve")
	s.awaitStatus(idp.User_ACTIVE, crowd(10)...)
	testbed.Contains(t, s.idbridge(0, "explain", "u10@example.com"), "it does not match users.filter")
	slapd.Move(personDN("u01"), "uid=u01", testbed.LeaversOU)
	s.awaitStatus(idp.User_SUSPENDED, "u01")
	testbed.Contains(t, s.idbridge(0, "explain", "u01"), "suspended, being removed in source corp", "it is not under "+testbed.PeopleOU)
	_, err := s.hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: s.user("u02").GetId()})
	testbed.Must(t, err)
	testbed.Contains(t, s.idbridge(0, "sync", "--user", "u02"), "Can sign in as u02@example.com")
	testbed.Contains(t, s.idbridge(0, "status"), "Lag:", "No failures")
	daemon.stop()
}

func (d domain) testCheck(t *testing.T) {
	s, ou := newSite(t, "sqlite"), d.newOU("Checked", "kann")
	s.useDomain(d, ou)
	testbed.Contains(t, s.idbridge(0, "check"), "has the replication rights", "becomes kann@example.com")
	testbed.Contains(t, s.idbridge(0, "explain", "svc-plain@example.com"), "it is not under "+ou)
	s.useDomain(d, ou, bindAs("svc-half@"+testbed.Realm))
	testbed.Contains(t, s.idbridge(1, "check"), "Cure: grant that account")
	s.wantWrites()
}
