package hub

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/iam/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

var quiet = slog.New(slog.DiscardHandler)

func connect(t *testing.T, hub *testbed.Hub, options Options) *Client {
	t.Helper()
	options.PoolID, options.Endpoint, options.Plaintext = testbed.PoolID, hub.Address, options.CAFile == ""
	options.Concurrency, options.Timeout, options.Patience, options.Log = 4, testbed.Patience, testbed.Patience, quiet
	if options.KeyFile == "" && options.Token.IsZero() {
		options.Token = secret.NewText(testbed.Token + "\n")
	}
	client, err := New(options)
	testbed.Must(t, err)
	t.Cleanup(func() { testbed.Must(t, client.Close()) })
	return client
}

func getPool(t *testing.T, client *Client) error {
	t.Helper()
	_, err := client.Pool(t.Context())
	return err
}

func keyFile(t *testing.T, trustedBy *testbed.Hub) string {
	t.Helper()
	content, err := emulator.NewKeyFile()
	testbed.Must(t, err)
	if trustedBy != nil {
		testbed.Must(t, trustedBy.TrustKey(content))
	}
	return testbed.WriteFile(t, t.TempDir(), "key.json", testbed.Savings(string(content))["UTF-16LE"])
}

func TestRegions(t *testing.T) {
	testbed.Equal(t, "ru", Options{Region: "ru"}.address("iam"), "iam.api.cloud.yandex.net:443")
	testbed.Equal(t, "kz", Options{Region: "kz"}.address("operation"), "operation.api.yandexcloud.kz:443")
}

func TestAKeyGetsATokenAndReplacesARevokedOne(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	client := connect(t, hub, Options{KeyFile: keyFile(t, hub)})
	for _, issued := range []int{1, 2} {
		testbed.Must(t, getPool(t, client))
		testbed.Must(t, getPool(t, client))
		testbed.Equal(t, "tokens issued", hub.Calls()["IamTokenService.Create"], issued)
		hub.RevokeTokens()
	}
}

func TestBadCredentials(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	client := connect(t, hub, Options{KeyFile: keyFile(t, nil)})
	for range 3 {
		err := getPool(t, client)
		testbed.Fails(t, err, "get an IAM token", "hub.key_file")
		testbed.Equal(t, "class", ClassOf(err), Denied)
	}
	testbed.Equal(t, "calls", hub.Calls(), map[string]int{"IamTokenService.Create": 1})
	testbed.Equal(t, "class for a wrong token", ClassOf(getPool(t, connect(t, hub, Options{Token: secret.NewText("wrong")}))), Denied)

	_, err := readServiceKey(testbed.WriteFile(t, t.TempDir(), "key.json", `{"id":"a","service_account_id":"b","private_key":"x"}`))
	testbed.Fails(t, err, "holds no RSA key")
}

func TestATokenIsRenewedEarlyAndAFaultIsRiddenOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		issued, down := 0, false
		cache := &tokenCache{timeout: time.Second, issue: func(context.Context) (secret.Text, time.Duration, error) {
			if down {
				return secret.Text{}, 0, classify("issue", status.Error(codes.Unavailable, "down"))
			}
			issued++
			return secret.NewText(fmt.Sprint("token ", issued)), 12 * time.Hour, nil
		}}
		after := func(wait time.Duration) (string, Class) {
			time.Sleep(wait)
			token, err := cache.get(t.Context())
			return token.Reveal(), ClassOf(err)
		}
		for _, step := range []struct {
			wait  time.Duration
			down  bool
			token string
			class Class
		}{
			{0, false, "token 1", 0}, {59 * time.Minute, false, "token 1", 0}, {2 * time.Minute, false, "token 2", 0},
			{11 * time.Hour, true, "token 2", 0}, {2 * time.Hour, true, "", Transient}, {0, false, "token 3", 0},
		} {
			down = step.down
			token, class := after(step.wait)
			testbed.Equal(t, fmt.Sprint("after ", step.wait), []any{token, class}, []any{step.token, step.class})
		}
	})
}

func TestATokenFromMetadata(t *testing.T) {
	var attached atomic.Bool
	standIn := httptest.NewServer(http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
		if request.Header.Get("Metadata-Flavor") != "Google" || request.URL.Path != metadataTokenPath || !attached.Load() {
			http.NotFound(writer, request)
			return
		}
		_, _ = fmt.Fprintf(writer, `{"access_token":%q,"expires_in":3600}`, testbed.Token)
	}))
	defer standIn.Close()
	hub, options := testbed.StartHub(t, emulator.Behaviour{}), Options{Metadata: true, MetadataURL: standIn.URL}
	testbed.Fails(t, getPool(t, connect(t, hub, options)), "attach a service account")
	attached.Store(true)
	testbed.Must(t, getPool(t, connect(t, hub, options)))
}

func TestTLS(t *testing.T) {
	files := testbed.NewCertificates(t)
	transport, err := credentials.NewServerTLSFromFile(files.CertFile, files.KeyFile)
	testbed.Must(t, err)
	hub := testbed.StartHub(t, emulator.Behaviour{}, grpc.Creds(transport))
	testbed.Must(t, getPool(t, connect(t, hub, Options{CAFile: files.CAFile})))
	testbed.Fails(t, getPool(t, connect(t, hub, Options{CAFile: testbed.NewCertificates(t).CAFile})), "not trusted")
}

func TestEachCodeIsHandled(t *testing.T) {
	for code, want := range map[codes.Code]struct {
		sent  int
		class Class
	}{
		codes.Unavailable: {4, 0}, codes.ResourceExhausted: {4, 0},
		codes.DeadlineExceeded: {2, Transient}, codes.Internal: {2, Transient}, codes.Unknown: {2, Transient},
		codes.InvalidArgument: {1, Refused}, codes.AlreadyExists: {1, Refused}, codes.NotFound: {1, Refused}, codes.FailedPrecondition: {1, Refused},
		codes.PermissionDenied: {1, Denied}, codes.Unauthenticated: {1, Denied},
	} {
		hub := testbed.StartHub(t, emulator.Behaviour{})
		user, key := hub.AddUser("ann@example.com", ""), uuid.NewString()
		var calls atomic.Int32
		hub.Fault(func(emulator.Call) error {
			if calls.Add(1) <= 3 {
				return status.Error(code, "three times")
			}
			return nil
		})
		_, err := connect(t, hub, Options{}).Submit(t.Context(), key, &idp.SuspendUserRequest{UserId: user.GetId()})
		writes := hub.TakeWrites()
		testbed.Equal(t, code.String(), []any{len(writes), ClassOf(err), writes[len(writes)-1].IdempotencyKey}, []any{want.sent, want.class, key})
	}
}

func TestAnUpdateWithNoMaskIsNeverSent(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	_, err := connect(t, hub, Options{}).Submit(t.Context(), uuid.NewString(), &idp.UpdateUserRequest{UserId: "x"})
	testbed.Fails(t, err, "no mask")
	testbed.Equal(t, "calls", hub.Calls(), nil)
}

func TestAnErrorBeforeDoneIsWaitedOut(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{OperationDelay: 300 * time.Millisecond, RefuseInOperation: true, HiddenPolls: 1})
	client := connect(t, hub, Options{})
	operation, err := client.Submit(t.Context(), uuid.NewString(), &idp.DeleteUserRequest{UserId: "nobody"})
	testbed.Must(t, err)
	testbed.Equal(t, "done at first", operation.Done, false)
	testbed.Fails(t, client.Wait(t.Context(), operation), "NotFound", "user nobody not found")
	testbed.Equal(t, "done at last", operation.Done, true)
}

func TestHashesAreScrubbedByShape(t *testing.T) {
	failure := classify("call", status.Error(codes.InvalidArgument, "8846F7EAEE8FB117AD06BDD830B7586C or {PBKDF2-SHA256}1$a$b is bad"))
	testbed.Equal(t, "message", failure.Message, "[redacted] or [redacted] is bad")
	testbed.Equal(t, "a rate that is called a quota", classify("call", status.Error(codes.ResourceExhausted, "Quota of requests per second")).Class, Transient)
}

func TestTheRateHoldsAndUrgentCallsOvertake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pace, began := newPace(Options{Rate: 10, Concurrency: 4, Log: quiet}), time.Now()
		call := func(urgent bool) {
			if _, err := pace.enter(t.Context(), urgent); err != nil {
				t.Error(err)
			}
			pace.succeed()
		}
		var bulk sync.WaitGroup
		for range 100 {
			bulk.Go(func() { call(false) })
		}
		synctest.Wait()
		call(true)
		testbed.Equal(t, "wait of the urgent call", time.Since(began).Round(time.Millisecond), 200*time.Millisecond)
		bulk.Wait()
		testbed.Equal(t, "time for 101 calls", time.Since(began).Round(time.Millisecond), 10*time.Second)
	})
}

func TestAnOutageIsOneLineEachWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		pace := newPace(Options{Concurrency: 4, Patience: time.Minute, Log: slog.New(slog.NewTextHandler(&log, nil))})
		pace.everSucceeded = true
		began, calls := time.Now(), 0
		for outage := false; !outage; calls++ {
			ticket, err := pace.enter(t.Context(), false)
			testbed.Must(t, err)
			outage = pace.fail(ticket, &Error{Code: codes.Unavailable}).outage
		}
		testbed.Equal(t, "minutes, and calls in tens", []int{int(time.Since(began).Minutes()), calls / 10}, []int{1, 2})
		_, err := pace.enter(t.Context(), false)
		testbed.Must(t, err)
		pace.succeed()
		testbed.Equal(t, "lines", strings.Count(log.String(), "\n"), 2)
	})
}

func TestKazakhstanFallsBackToTheMainAudience(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	var audiences []string
	hub.Fault(func(call emulator.Call) error {
		if request, ok := call.Request.(*iam.CreateIamTokenRequest); ok {
			var claims jwt.RegisteredClaims
			_, _, _ = jwt.NewParser().ParseUnverified(request.GetJwt(), &claims)
			audiences = append(audiences, claims.Audience...)
		}
		return nil
	})
	testbed.Must(t, getPool(t, connect(t, hub, Options{Region: "kz", KeyFile: keyFile(t, hub)})))
	testbed.Equal(t, "audiences", audiences, []string{"https://iam.api.yandexcloud.kz/iam/v1/tokens", "https://iam.api.cloud.yandex.net/iam/v1/tokens"})
}
