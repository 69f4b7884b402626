package emulator

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/iam/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// keyFile is an authorized key, as the cloud's console saves it.
type keyFile struct {
	ID         string `json:"id"`
	AccountID  string `json:"service_account_id"`
	Algorithm  string `json:"key_algorithm"`
	PrivateKey string `json:"private_key"`
}

// NewKeyFile makes up a service account's key.
func NewKeyFile() ([]byte, error) {
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		return nil, err
	}
	file := keyFile{ID: newID("aje"), AccountID: newID("aje"), Algorithm: "RSA_2048"}
	file.PrivateKey = fmt.Sprintf("A key for the idbridge emulator <%s>\n%s", file.ID, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	return json.MarshalIndent(file, "", "  ") //nolint:gosec // writing the key is the point
}

// TrustKey makes the emulator issue tokens to the holder of a key file.
func (e *Emulator) TrustKey(content []byte) error {
	var file keyFile
	if err := json.Unmarshal(content, &file); err != nil {
		return errors.New("the key file is not JSON")
	}
	private, err := jwt.ParseRSAPrivateKeyFromPEM([]byte(file.PrivateKey))
	if err != nil {
		return fmt.Errorf("the key file: %w", err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.keys[file.ID] = serviceKey{accountID: file.AccountID, public: &private.PublicKey}
	return nil
}

// RevokeTokens ends every token issued so far.
func (e *Emulator) RevokeTokens() {
	e.mu.Lock()
	defer e.mu.Unlock()
	clear(e.tokens)
}

func (e *Emulator) accepts(authorization string) bool {
	token, ok := strings.CutPrefix(authorization, "Bearer ")
	return ok && token != "" && (token == e.options.Token || time.Now().Before(e.tokens[token]))
}

type tokenService struct {
	iam.UnimplementedIamTokenServiceServer
	*Emulator
}

func (s tokenService) Create(_ context.Context, request *iam.CreateIamTokenRequest) (*iam.CreateIamTokenResponse, error) {
	var claims jwt.RegisteredClaims
	_, err := jwt.ParseWithClaims(request.GetJwt(), &claims, func(token *jwt.Token) (any, error) {
		id, _ := token.Header["kid"].(string)
		key, known := s.keys[id]
		if !known || key.accountID != claims.Issuer {
			return nil, errors.New("the service account has no such key")
		}
		return key.public, nil
	}, jwt.WithValidMethods([]string{"PS256"}), jwt.WithAudience("https://iam.api.cloud.yandex.net/iam/v1/tokens"),
		jwt.WithExpirationRequired(), jwt.WithIssuedAt())
	if err == nil && (claims.IssuedAt == nil || claims.ExpiresAt.Sub(claims.IssuedAt.Time) > time.Hour) {
		err = errors.New("a JWT may last an hour at most")
	}
	if err != nil {
		return nil, status.Error(codes.Unauthenticated, err.Error())
	}
	token, expires := "t1."+rand.Text(), time.Now().Add(cmp.Or(s.options.TokenLifetime, 12*time.Hour))
	s.tokens[token] = expires
	return &iam.CreateIamTokenResponse{IamToken: token, ExpiresAt: timestamppb.New(expires)}, nil
}
