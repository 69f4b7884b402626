package console

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/idbridge/idbridge/internal/backoff"
)

// An address gets so many wrong tokens at once, and then one answer a second. It is refused when the wait would be longer than longestWait.
const (
	freeGuesses  = 5
	longestWait  = 10 * time.Second
	maxAddresses = 10_000
)

// throttle slows whoever sends wrong tokens.
type throttle struct {
	mu        sync.Mutex
	addresses map[string]*rate.Limiter
}

// delay is how long an answer is to wait. A right token waits too, or its speed would give it away.
func (t *throttle) delay(address string, wrong bool) time.Duration {
	const oneNetwork = 64 // which one IPv6 host can have to itself
	if parsed, err := netip.ParseAddr(address); err == nil && parsed.Is6() {
		address = netip.PrefixFrom(parsed, oneNetwork).Masked().String()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if wrong && t.addresses[address] == nil {
		if t.addresses == nil || len(t.addresses) == maxAddresses {
			t.addresses = map[string]*rate.Limiter{}
		}
		t.addresses[address] = rate.NewLimiter(1, freeGuesses)
	}
	limiter := t.addresses[address]
	if limiter == nil {
		return 0
	}
	wait := time.Duration((1 - limiter.Tokens()) * float64(time.Second))
	if wrong && wait <= longestWait {
		limiter.Reserve()
	}
	return wait
}

// tryToken returns whose token it is, and the status to answer with: 200, 401 or 429.
func (s *server) tryToken(writer http.ResponseWriter, request *http.Request, token string) (caller, int) {
	who, known := s.byToken(token)
	host, _, _ := net.SplitHostPort(request.RemoteAddr)
	switch wait := s.throttle.delay(host, !known); {
	case wait > longestWait, wait > 0 && backoff.Sleep(request.Context(), wait) != nil:
		writer.Header().Set("Retry-After", "10")
		return caller{}, http.StatusTooManyRequests
	case !known:
		challenge(writer)
		return caller{}, http.StatusUnauthorized
	}
	return who, http.StatusOK
}

type signInView struct {
	Error string
	// Next is the page that was asked for.
	Next                   string
	HasTokens, HasProvider bool
}

// ownPage returns a path of ours to go on to, whatever a link has asked for.
func ownPage(next string) string {
	parsed, err := url.Parse(next)
	if err != nil || !strings.HasPrefix(next, "/") || strings.HasPrefix(next, "//") || strings.Contains(next, `\`) || strings.HasPrefix(parsed.Path, "/sign-") {
		return "/"
	}
	return next
}

func (s *server) askToSignIn(writer http.ResponseWriter, request *http.Request, status int, next, why string) {
	challenge(writer)
	s.render(writer, request, status, "sign-in", "Sign in", signInView{why, ownPage(next), len(s.admin.AllTokens()) > 0, s.admin.OIDC.Issuer != ""})
}

var tokenErrors = map[int]string{
	http.StatusUnauthorized: "That is not an admin token.", http.StatusTooManyRequests: "Too many wrong tokens have come from this address. Wait a little.",
}

func (s *server) signIn(writer http.ResponseWriter, request *http.Request) {
	who, status := s.tryToken(writer, request, request.PostFormValue("token"))
	if status != http.StatusOK {
		s.askToSignIn(writer, request, status, request.PostFormValue("next"), tokenErrors[status])
		return
	}
	s.beginSession(writer, request, who)
	http.Redirect(writer, request, ownPage(request.PostFormValue("next")), http.StatusSeeOther)
}

func (s *server) signOut(writer http.ResponseWriter, request *http.Request) {
	setCookie(writer, request, cookieName, "")
	if who := callerOf(request); who.ID != "" {
		if err := s.engine.EndSession(request.Context(), who.ID, who.Ends); err != nil {
			s.render(writer, request, statusOf(err), "error", "Only this browser has forgotten the session", err.Error())
			return
		}
	}
	http.Redirect(writer, request, "/", http.StatusSeeOther)
}

// signedIn lets through a request with a bearer token or a session.
func (s *server) signedIn(next http.HandlerFunc) http.HandlerFunc {
	return func(writer http.ResponseWriter, request *http.Request) {
		reads := request.Method != http.MethodPost
		asked := "/"
		if reads {
			asked = request.URL.RequestURI()
		}
		who, valid := s.bySession(request)
		// A session comes first, since a proxy in front may add a bearer token of its own.
		if token, has := bearerOf(request); has && !valid {
			if who, status := s.tryToken(writer, request, token); status == http.StatusOK {
				next(writer, withCaller(request, who))
			} else {
				s.askToSignIn(writer, request, status, asked, tokenErrors[status])
			}
			return
		}
		var ended bool
		var err error
		if valid {
			ended, err = s.engine.SessionEnded(request.Context(), who.ID)
		}
		switch {
		case !valid, ended:
			s.askToSignIn(writer, request, http.StatusUnauthorized, asked, "")
		case err != nil:
			s.render(writer, request, statusOf(err), "error", "The store does not answer", err.Error())
		case !reads && !same(request.PostFormValue("form_token"), who.formToken):
			s.render(writer, withCaller(request, who), http.StatusForbidden, "error", "Nothing was done", "The form is not from this sign-in. Go back, and reload it.")
		default:
			next(writer, withCaller(request, who))
		}
	}
}

// guard is signedIn, and also keeps a viewer from changing anything.
func (s *server) guard(next http.HandlerFunc) http.HandlerFunc {
	return s.signedIn(func(writer http.ResponseWriter, request *http.Request) {
		if callerOf(request).may(request) {
			next(writer, request)
		} else {
			s.render(writer, request, http.StatusForbidden, "error", "Nothing was done", "You are signed in as a viewer, and "+onlyViewer+".")
		}
	})
}
