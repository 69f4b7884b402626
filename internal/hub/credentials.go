package hub

import (
	"cmp"
	"context"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/iam/v1"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/textfile"
)

const (
	mainAudience       = "https://iam.api.cloud.yandex.net/iam/v1/tokens"
	kazakhstanAudience = "https://iam.api.yandexcloud.kz/iam/v1/tokens"
	defaultMetadataURL = "http://169.254.169.254"
	metadataTokenPath  = "/computeMetadata/v1/instance/service-accounts/default/token"
	// assumedLife applies when the issuer's answer makes no sense by our clock.
	assumedLife = 10 * time.Minute
)

func cleanToken(token secret.Text) (secret.Text, error) {
	text := strings.TrimSpace(token.Reveal())
	if text == "" || strings.ContainsFunc(text, func(char rune) bool { return char <= ' ' || char > '~' }) {
		return secret.Text{}, errors.New("the IAM token is empty, or holds spaces or characters outside ASCII")
	}
	return secret.NewText(text), nil
}

// serviceKey is an authorized key of a service account.
type serviceKey struct {
	id, accountID string
	private       *rsa.PrivateKey
}

func readServiceKey(path string) (serviceKey, error) {
	const cure = `make one with "yc iam key create --service-account-name NAME --output FILE"`
	text, err := textfile.Read(path)
	if err != nil {
		return serviceKey{}, fmt.Errorf("hub.key_file: %w", err)
	}
	var file struct {
		ID         string `json:"id"`
		AccountID  string `json:"service_account_id"`
		PrivateKey string `json:"private_key"`
	}
	if err := json.Unmarshal([]byte(text), &file); err != nil || file.ID == "" || file.AccountID == "" {
		return serviceKey{}, fmt.Errorf("hub.key_file %s is not JSON with id, service_account_id and private_key; %s", path, cure)
	}
	// A banner line may come before the PEM block.
	block := file.PrivateKey[max(strings.Index(file.PrivateKey, "-----BEGIN"), 0):]
	private, err := jwt.ParseRSAPrivateKeyFromPEM([]byte(block))
	if err != nil {
		return serviceKey{}, fmt.Errorf("hub.key_file %s holds no RSA key in private_key; %s", path, cure)
	}
	return serviceKey{id: file.ID, accountID: file.AccountID, private: private}, nil
}

// issuer names a region's own token service as the audience, as the vendor's Python SDK does. Its
// other SDKs name the main one everywhere, so that is tried when the first is refused.
func (k serviceKey) issuer(service iam.IamTokenServiceClient, region string) issueToken {
	if region != "kz" {
		return k.issuerFor(service, mainAudience)
	}
	return func(ctx context.Context) (secret.Text, time.Duration, error) {
		token, life, err := k.issuerFor(service, kazakhstanAudience)(ctx)
		if ClassOf(err) == Denied {
			return k.issuerFor(service, mainAudience)(ctx)
		}
		return token, life, err
	}
}

func (k serviceKey) issuerFor(service iam.IamTokenServiceClient, audience string) issueToken {
	return func(ctx context.Context) (secret.Text, time.Duration, error) {
		// Dated a little early, in case our clock is ahead of the cloud's.
		issued := time.Now().Add(-30 * time.Second)
		assertion := jwt.NewWithClaims(jwt.SigningMethodPS256, jwt.RegisteredClaims{
			Issuer: k.accountID, Audience: jwt.ClaimStrings{audience},
			IssuedAt: jwt.NewNumericDate(issued), ExpiresAt: jwt.NewNumericDate(issued.Add(time.Hour)),
		})
		assertion.Header["kid"] = k.id
		signed, err := assertion.SignedString(k.private)
		if err != nil {
			return secret.Text{}, 0, &Error{Call: "sign a JWT", Class: Denied, Code: codes.InvalidArgument, Message: err.Error()}
		}
		reply, err := service.Create(ctx, &iam.CreateIamTokenRequest{Identity: &iam.CreateIamTokenRequest_Jwt{Jwt: signed}})
		if failure := classify("get an IAM token", err, secret.NewText(signed)); failure != nil {
			if failure.Class != Transient && failure.Code != codes.Unavailable {
				failure.Class = Denied
				failure.Cure = fmt.Sprintf("check that key %s in hub.key_file still exists, and that this machine's clock is right", k.id)
			}
			return secret.Text{}, 0, failure
		}
		life := time.Until(reply.GetExpiresAt().AsTime())
		if life <= 0 {
			life = assumedLife
		}
		return secret.NewText(reply.GetIamToken()), life, nil
	}
}

func metadataIssuer(baseURL string) issueToken {
	address := strings.TrimSuffix(cmp.Or(baseURL, defaultMetadataURL), "/") + metadataTokenPath
	// No proxy and no redirect: the token must come from this machine's own service.
	client := &http.Client{
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return func(ctx context.Context) (secret.Text, time.Duration, error) {
		failure := &Error{Call: "get a token from the VM's metadata service", Class: Transient, Code: codes.Unavailable}
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
		if err != nil {
			return secret.Text{}, 0, err
		}
		request.Header.Set("Metadata-Flavor", "Google")
		response, err := client.Do(request)
		if err != nil {
			failure.Message = err.Error()
			return secret.Text{}, 0, failure
		}
		defer func() { _ = response.Body.Close() }()

		var reply struct {
			Token   secret.Text `json:"access_token"`
			Seconds int         `json:"expires_in"`
		}
		err = json.NewDecoder(io.LimitReader(response.Body, 1<<16)).Decode(&reply)
		if response.StatusCode == http.StatusOK && err == nil && !reply.Token.IsZero() {
			return reply.Token, cmp.Or(time.Duration(reply.Seconds)*time.Second, assumedLife), nil
		}
		failure.Message = fmt.Sprintf("the answer (%s) holds no token", response.Status)
		if response.StatusCode < http.StatusInternalServerError && response.StatusCode != http.StatusTooManyRequests {
			failure.Class, failure.Code, failure.Cure = Denied, codes.Unauthenticated, "attach a service account to the VM"
		}
		return secret.Text{}, 0, failure
	}
}
