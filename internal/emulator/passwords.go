package emulator

import (
	"bytes"
	"cmp"
	"context"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // PKCS5S2 is defined with it
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash"
	"strconv"
	"strings"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/secret"
)

// SignInResult is what would happen at the sign-in page.
type SignInResult string

// The results of SignIn.
const (
	SignedIn        SignInResult = "signed in"
	MustChange      SignInResult = "must change the password"
	PasswordExpired SignInResult = "the password has expired"
	WrongPassword   SignInResult = "wrong password"
	NotActive       SignInResult = "not active"
	NoSuchUser      SignInResult = "no such user"
)

// SignIn checks a password against what the pool holds for a login.
func (e *Emulator) SignIn(login, password string) SignInResult {
	e.mu.Lock()
	defer e.mu.Unlock()
	target := e.byLogin[e.loginKey(login)]
	if target == nil {
		return NoSuchUser
	}
	user, lifetime := e.current(target), time.Duration(e.options.PasswordLifetimeDays)*24*time.Hour
	switch {
	case user.GetStatus() != idp.User_ACTIVE:
		return NotActive
	case target.hash == nil && password != target.password, target.hash != nil && !e.options.matches(target.hash, password):
		return WrongPassword
	case target.mustChange:
		return MustChange
	case outlived(user.GetPasswordCreatedAt().AsTime(), lifetime):
		return PasswordExpired
	}
	return SignedIn
}

var hashTags = map[idp.PasswordHash_PasswordHashType]string{
	idp.PasswordHash_LDAP_PBKDF2_SHA256:          "{PBKDF2_SHA256}",
	idp.PasswordHash_LDAP_PBKDF2_SHA256_OPENLDAP: "{PBKDF2-SHA256}",
	idp.PasswordHash_LDAP_PBKDF2_SHA512:          "{PBKDF2-SHA512}",
	idp.PasswordHash_LDAP_PKCS5S2:                "{PKCS5S2}",
}

// matches takes only one spelling of a hash, as the real service may.
func (b Behaviour) matches(stored *idp.PasswordHash, password string) bool {
	text, kind := stored.GetPasswordHash(), stored.GetPasswordHashType()
	if kind == idp.PasswordHash_AD_MD4 {
		expected := secret.NTHash(password).Reveal()
		if b.LowerCaseHex {
			expected = strings.ToLower(expected)
		}
		return text == expected
	}
	text, tagged := strings.CutPrefix(text, hashTags[kind])
	if tagged == b.UntaggedHashes {
		return false
	}
	switch raw := decodeBase64(text); {
	case kind == idp.PasswordHash_LDAP_PKCS5S2 && len(raw) == 48:
		return derives(sha1.New, password, 10_000, raw[:16], raw[16:])
	case kind == idp.PasswordHash_LDAP_PBKDF2_SHA256 && len(raw) > 68:
		return derives(sha256.New, password, int(binary.BigEndian.Uint32(raw)), raw[4:68], raw[68:])
	case kind == idp.PasswordHash_LDAP_PBKDF2_SHA256_OPENLDAP:
		return matchesModular(sha256.New, text, password)
	case kind == idp.PasswordHash_LDAP_PBKDF2_SHA512:
		return matchesModular(sha512.New, text, password)
	}
	return false
}

// matchesModular checks the form iterations$salt$key.
func matchesModular(digest func() hash.Hash, text, password string) bool {
	parts := strings.Split(text, "$")
	iterations, err := strconv.Atoi(parts[0])
	return err == nil && len(parts) == 3 && derives(digest, password, iterations, decodeBase64(parts[1]), decodeBase64(parts[2]))
}

func derives(digest func() hash.Hash, password string, iterations int, salt, expected []byte) bool {
	const maxIterations = 2_000_000
	if iterations > maxIterations {
		return false
	}
	key, err := pbkdf2.Key(digest, password, salt, iterations, len(expected))
	return err == nil && bytes.Equal(key, expected)
}

// decodeBase64 also takes OpenLDAP's variant, with "." for "+" and no padding.
func decodeBase64(text string) []byte {
	raw, _ := base64.RawStdEncoding.DecodeString(strings.ReplaceAll(strings.TrimRight(text, "="), ".", "+"))
	return raw
}

func generationProof(password string) string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte("generated:"+password)))
}

func (userService) GeneratePassword(context.Context, *idp.GeneratePasswordRequest) (*idp.GeneratePasswordResponse, error) {
	password := rand.Text()
	return &idp.GeneratePasswordResponse{PasswordSpec: &idp.PasswordSpec{Password: password, GenerationProof: generationProof(password)}}, nil
}

func (b Behaviour) minLength() int { return cmp.Or(b.MinPasswordLength, 8) }

// checkPassword applies the pool's policy, from which a generated password is exempt.
func (b Behaviour) checkPassword(spec *idp.PasswordSpec) error {
	password, minLength := spec.GetPassword(), b.minLength()
	if spec == nil || spec.GetGenerationProof() == generationProof(password) ||
		len(password) >= minLength && password != strings.ToLower(password) && password != strings.ToUpper(password) {
		return nil
	}
	return status.Errorf(codes.InvalidArgument, "the password needs %d characters, with letters of both cases", minLength)
}
