package console

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/secret"
)

const (
	cookieName  = "idbridge_console"
	sessionTerm = 12 * time.Hour
)

// caller is who makes a request. With an ID, it is also the content of a session's cookie.
type caller struct {
	// Name is empty for admin.token.
	Name string `json:"name"`
	Role string `json:"role"`
	// ByProvider is set for somebody who has come through OpenID Connect.
	ByProvider bool      `json:"oidc,omitempty"`
	ID         string    `json:"id"`
	Ends       time.Time `json:"ends"`
	// formToken is what the session's forms must carry.
	formToken string
}

type callerKey struct{}

func callerOf(request *http.Request) caller {
	found, _ := request.Context().Value(callerKey{}).(caller)
	return found
}

func withCaller(request *http.Request, who caller) *http.Request {
	return request.WithContext(context.WithValue(request.Context(), callerKey{}, who))
}

// may reports whether the caller's role allows a request. Whatever changes anything is a POST.
func (c caller) may(request *http.Request) bool {
	return c.Role == config.Operator || request.Method == http.MethodGet || request.Method == http.MethodHead
}

const onlyViewer = "a viewer can change nothing"

// authenticator tells who is calling. A session is a cookie that is signed with the secret that
// it was got by, so every replica accepts it, and a new secret ends it.
type authenticator struct {
	admin config.Admin
	now   func() time.Time
}

func sign(key secret.Text, purpose, text string) string {
	mac := hmac.New(sha256.New, []byte(key.Reveal()))
	mac.Write([]byte(purpose + " " + text))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func same(a, b string) bool { return hmac.Equal([]byte(a), []byte(b)) }

// byToken compares signatures, so that its time does not tell a token's length.
func (g authenticator) byToken(text string) (found caller, known bool) {
	for _, token := range g.admin.AllTokens() {
		if same(sign(token.Token, "token", strings.TrimSpace(text)), sign(token.Token, "token", token.Token.Reveal())) {
			found, known = caller{Name: token.Name, Role: token.Role}, true
		}
	}
	return found, known
}

// keyOf returns what a caller's session is signed with, which is zero if they could no longer sign in so.
// It covers the role, as a viewer knows their own token and could sign anything.
func (g authenticator) keyOf(who caller) secret.Text {
	if provider := g.admin.OIDC; who.ByProvider && provider.Issuer != "" {
		rules := strings.Join(slices.Concat([]string{provider.Issuer, provider.RolesClaim}, provider.Operators, []string{""}, provider.Viewers), "\n")
		return secret.NewText(sign(provider.ClientSecret, "roles", rules))
	}
	for _, token := range g.admin.AllTokens() {
		if !who.ByProvider && token.Name == who.Name && token.Role == who.Role {
			return token.Token
		}
	}
	return secret.Text{}
}

// sealCookie returns a value with its signature.
func sealCookie[T any](key secret.Text, purpose string, value T) string {
	content, _ := json.Marshal(value) // of plain fields
	text := base64.RawURLEncoding.EncodeToString(content)
	return sign(key, purpose, text) + "." + text
}

// openCookie reads what sealCookie wrote, and reports whether the key for that value has signed it.
func openCookie[T any](request *http.Request, name, purpose string, keyOf func(T) secret.Text) (value T, signed bool) {
	cookie, err := request.Cookie(name)
	if err != nil {
		return value, false
	}
	signature, text, _ := strings.Cut(cookie.Value, ".")
	content, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || json.Unmarshal(content, &value) != nil {
		return value, false
	}
	return value, !keyOf(value).IsZero() && same(signature, sign(keyOf(value), purpose, text))
}

// bySession does not know whether the session has been signed out of.
func (g authenticator) bySession(request *http.Request) (caller, bool) {
	who, signed := openCookie(request, cookieName, "session", g.keyOf)
	if !signed || g.now().After(who.Ends) {
		return caller{}, false
	}
	who.formToken = sign(g.keyOf(who), "form", who.ID)
	return who, true
}

func (g authenticator) beginSession(writer http.ResponseWriter, request *http.Request, who caller) {
	who.ID, who.Ends = rand.Text(), g.now().Add(sessionTerm)
	setCookie(writer, request, cookieName, sealCookie(g.keyOf(who), "session", who))
}

// setCookie deletes the cookie if there is no value. It is sent along with a link from another site, such as the provider's, but not with a form.
func setCookie(writer http.ResponseWriter, request *http.Request, name, value string) {
	cookie := &http.Cookie{ //nolint:gosec // a browser would drop a Secure cookie on plain HTTP, which loopback may use
		Name: name, Value: value, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode,
		Secure: request.TLS != nil || request.Header.Get("X-Forwarded-Proto") == "https",
	}
	if value == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(writer, cookie)
}

func bearerOf(request *http.Request) (token string, has bool) {
	scheme, token, _ := strings.Cut(request.Header.Get("Authorization"), " ")
	return token, strings.EqualFold(scheme, "Bearer") && token != ""
}

func challenge(writer http.ResponseWriter) {
	writer.Header().Set("WWW-Authenticate", `Bearer realm="idbridge"`)
}
