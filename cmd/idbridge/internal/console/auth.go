package console

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/secret"
)

const (
	cookieName  = "idbridge_console"
	sessionTerm = 12 * time.Hour
)

// authenticator tells who has the admin token. A session is a cookie that is signed with
// it, so every replica accepts it, and a new token ends them all.
type authenticator struct {
	token secret.Text
	now   func() time.Time
}

func (g authenticator) sign(purpose, text string) string {
	mac := hmac.New(sha256.New, []byte(g.token.Reveal()))
	mac.Write([]byte(purpose + " " + text))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func same(a, b string) bool { return hmac.Equal([]byte(a), []byte(b)) }

// isToken compares signatures, so that its time does not tell the token's length.
func (g authenticator) isToken(text string) bool {
	return same(g.sign("token", strings.TrimSpace(text)), g.sign("token", g.token.Reveal()))
}

func (g authenticator) hasBearer(request *http.Request) bool {
	scheme, token, _ := strings.Cut(request.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Bearer") && g.isToken(token)
}

// formToken returns what a session's forms must carry, or nothing if there is no session.
func (g authenticator) formToken(request *http.Request) string {
	cookie, err := request.Cookie(cookieName)
	if err != nil {
		return ""
	}
	signature, session, _ := strings.Cut(cookie.Value, ".")
	ends, _, _ := strings.Cut(session, ".")
	if seconds, _ := strconv.ParseInt(ends, 10, 64); !same(signature, g.sign("session", session)) || g.now().Unix() > seconds {
		return ""
	}
	return g.sign("form", session)
}

// setSession begins a session, or ends it.
func (g authenticator) setSession(writer http.ResponseWriter, request *http.Request, begin bool) {
	cookie := &http.Cookie{ //nolint:gosec // a browser would drop a Secure cookie on plain HTTP, which loopback may use
		Name: cookieName, Path: "/", HttpOnly: true, SameSite: http.SameSiteStrictMode, MaxAge: -1,
		Secure: request.TLS != nil || request.Header.Get("X-Forwarded-Proto") == "https",
	}
	if begin {
		session := fmt.Sprintf("%d.%s", g.now().Add(sessionTerm).Unix(), rand.Text())
		cookie.Value, cookie.MaxAge = g.sign("session", session)+"."+session, 0
	}
	http.SetCookie(writer, cookie)
}

func challenge(writer http.ResponseWriter) {
	writer.Header().Set("WWW-Authenticate", `Bearer realm="idbridge"`)
}
