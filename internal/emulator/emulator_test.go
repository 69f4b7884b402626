package emulator_test

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/iam/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

func newUser(kind idp.PasswordHash_PasswordHashType, hash string) *idp.CreateUserRequest {
	return &idp.CreateUserRequest{
		UserpoolId: testbed.PoolID, Username: "ann@example.com", FullName: "Ann", JobTitle: "Chief", ExternalId: "id",
		Credentials: &idp.CreateUserRequest_PasswordHash{PasswordHash: &idp.PasswordHash{PasswordHashType: kind, PasswordHash: hash}},
	}
}

func TestRequestsAreValidatedFromTheDescriptors(t *testing.T) {
	users := testbed.StartHub(t, emulator.Behaviour{LengthInBytes: true}).Admin()
	for want, spoil := range map[string]func(*idp.CreateUserRequest){
		"username: must match":            func(r *idp.CreateUserRequest) { r.Username = "o'brien@example.com" },
		"full_name: is required":          func(r *idp.CreateUserRequest) { r.FullName = "" },
		"job_title: length must be <=256": func(r *idp.CreateUserRequest) { r.JobTitle = strings.Repeat("я", 129) },
		"credentials: exactly one":        func(r *idp.CreateUserRequest) { r.Credentials = nil },
		"password_hash_type: is required": func(r *idp.CreateUserRequest) { r.GetPasswordHash().PasswordHashType = 0 },
		"expires_at: value must be": func(r *idp.CreateUserRequest) {
			r.ExpiresAt = timestamppb.New(time.Date(2106, 1, 1, 0, 0, 0, 0, time.UTC))
		},
		"is not one of the userpool's": func(r *idp.CreateUserRequest) { r.Username = "ann@corp.local" },
	} {
		request := newUser(idp.PasswordHash_AD_MD4, "x")
		spoil(request)
		_, err := users.Create(t.Context(), request)
		testbed.Fails(t, err, "InvalidArgument", want)
	}
	_, err := users.List(t.Context(), &idp.ListUsersRequest{UserpoolId: testbed.PoolID, PageSize: 1001})
	testbed.Fails(t, err, "page_size")
	_, err = users.ResolveExternalIds(t.Context(), &idp.ResolveExternalIdsRequest{UserpoolId: testbed.PoolID})
	testbed.Fails(t, err, "size must be 1-1000")
}

func TestAKeyReplaysItsOperation(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	keyed := metadata.AppendToOutgoingContext(t.Context(), "idempotency-key", uuid.NewString())
	create := func(ctx context.Context) (string, codes.Code) {
		operation, err := hub.Admin().Create(ctx, newUser(idp.PasswordHash_AD_MD4, "x"))
		return operation.GetId(), status.Code(err)
	}
	first, _ := create(keyed)
	again, _ := create(keyed)
	_, unkeyed := create(t.Context())
	hub.SetBehaviour(emulator.Behaviour{KeyLifetime: time.Nanosecond})
	_, forgotten := create(keyed)
	testbed.Equal(t, "outcomes", []any{again, unkeyed, forgotten, len(hub.Users())}, []any{first, codes.AlreadyExists, codes.AlreadyExists, 1})

	_, err := hub.Admin().Update(t.Context(), &idp.UpdateUserRequest{UserId: hub.Users()[0].GetId(), Username: "ann@example.com", FullName: "Ann"})
	testbed.Must(t, err)
	testbed.Equal(t, "a field left out of an update with no mask", hub.Users()[0].GetJobTitle(), "")
}

// The hashes of "password" were made with Python's hashlib.
func TestSignInChecksEveryKindOfHash(t *testing.T) {
	for kind, hash := range map[idp.PasswordHash_PasswordHashType]string{
		idp.PasswordHash_AD_MD4:                      "8846F7EAEE8FB117AD06BDD830B7586C",
		idp.PasswordHash_LDAP_PKCS5S2:                "{PKCS5S2}c2l4dGVlbiAgYnl0ZXMhIZm8CHKysR/Tti8djzCKTqwvtR9Uydhupd8kcZAnVZGZ",
		idp.PasswordHash_LDAP_PBKDF2_SHA256_OPENLDAP: "{PBKDF2-SHA256}100$c2l4dGVlbiAgYnl0ZXMhIQ$r44Fqj3JXvQVIu2tVVgl/Wbg/deSvN9VFZIbSsJmzdM",
		idp.PasswordHash_LDAP_PBKDF2_SHA512: "{PBKDF2-SHA512}100$c2l4dGVlbiAgYnl0ZXMhIQ==$h0WNyKK5dd2Zp8cD5u3fd/4qr7DfqoUpqwQ092ylf9nJM6p+pL7Lljg1GWvtSH19Xt" +
			"TeXYu56TzaFgXEwknX+A==",
		idp.PasswordHash_LDAP_PBKDF2_SHA256: "{PBKDF2_SHA256}AAAAZHNpeHRlZW4gIGJ5dGVzISFzaXh0ZWVuICBieXRlcyEhc2l4dGVlbiAgYnl0ZXMhIXNpeHRlZW4gIGJ5dGVzISFK1PW" +
			"mgGqb93diWhRJMJvw/8SUWDIx6z6mXAgsyoglDIgZxJV6326DB7U2uy+ybHd2uaxoCeMKWPjlwKv19eNFTttOun1aMCZgdlaKAb88XeAaGnkrL" +
			"7kFD5NEQu/lSWGLse/2GuuYYfsB5Tw5tp1mivnXVvzQQ+AcnTr+Jwgt/pTtdQcmevxIBYPWD2LumeKUmvuahwNne0hcIPivG5XIpDnmJs52xFM" +
			"ydCmNlk0l2hLQZ/VUlk3m6mouu2/bIZ6ddMIDR4+/xQGKbK52YbRSHdi7S2FcXA1CGfOouiehu2tQvfY8LRfz4lUp12jwBGbTWsTuhmbfnYEUq" +
			"OvmiBsx",
	} {
		hub := testbed.StartHub(t, emulator.Behaviour{})
		_, err := hub.Admin().Create(t.Context(), newUser(kind, hash))
		testbed.Must(t, err)
		results := []emulator.SignInResult{hub.SignIn("ann@example.com", "password"), hub.SignIn("ann@example.com", "Password")}
		hub.SetBehaviour(emulator.Behaviour{LowerCaseHex: true, UntaggedHashes: true})
		testbed.Equal(t, kind.String(), append(results, hub.SignIn("ann@example.com", "password")),
			[]emulator.SignInResult{emulator.SignedIn, emulator.WrongPassword, emulator.WrongPassword})
	}
}

func TestTheJWTIsVerified(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	content, err := emulator.NewKeyFile()
	testbed.Must(t, err)
	testbed.Must(t, hub.TrustKey(content))
	var file map[string]string
	testbed.Must(t, json.Unmarshal(content, &file))
	key, err := jwt.ParseRSAPrivateKeyFromPEM([]byte(file["private_key"]))
	testbed.Must(t, err)

	for name, spoil := range map[string]func(*jwt.Token, jwt.MapClaims){
		"valid": func(*jwt.Token, jwt.MapClaims) {},
		"algorithm": func(token *jwt.Token, _ jwt.MapClaims) {
			token.Method, token.Header["alg"] = jwt.SigningMethodRS256, "RS256"
		},
		"key id":   func(token *jwt.Token, _ jwt.MapClaims) { token.Header["kid"] = "other" },
		"issuer":   func(_ *jwt.Token, claims jwt.MapClaims) { claims["iss"] = "other" },
		"audience": func(_ *jwt.Token, claims jwt.MapClaims) { claims["aud"] = "other" },
		"lifetime": func(_ *jwt.Token, claims jwt.MapClaims) { claims["exp"] = time.Now().Add(2 * time.Hour).Unix() },
	} {
		claims := jwt.MapClaims{
			"iss": file["service_account_id"], "aud": "https://iam.api.cloud.yandex.net/iam/v1/tokens",
			"iat": time.Now().Unix(), "exp": time.Now().Add(time.Minute).Unix(),
		}
		token := jwt.NewWithClaims(jwt.SigningMethodPS256, claims)
		token.Header["kid"] = file["id"]
		spoil(token, claims)
		signed, err := token.SignedString(key)
		testbed.Must(t, err)
		_, err = iam.NewIamTokenServiceClient(hub.Dial()).Create(t.Context(), &iam.CreateIamTokenRequest{Identity: &iam.CreateIamTokenRequest_Jwt{Jwt: signed}})
		testbed.Equal(t, name+" is accepted", err == nil, name == "valid")
	}
}

func TestInspector(t *testing.T) {
	hub := testbed.StartHub(t, emulator.Behaviour{})
	hub.AddUser("ann@example.com", "")
	for target, want := range map[string]string{
		"GET /users": `"ann@example.com"`, "GET /calls": `"UserService.Create":1`, "POST /sign-in": string(emulator.MustChange),
	} {
		method, path, _ := strings.Cut(target, " ")
		request := httptest.NewRequestWithContext(t.Context(), method, path, strings.NewReader("login=ann@example.com&password=Cloud-pass-1"))
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		recorder := httptest.NewRecorder()
		hub.Inspector().ServeHTTP(recorder, request)
		testbed.Equal(t, "status", recorder.Code, http.StatusOK)
		testbed.Contains(t, recorder.Body.String(), want)
	}
}
