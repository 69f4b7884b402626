package console

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/secret"
)

const (
	attemptCookie   = "idbridge_sign_in"
	attemptTerm     = 10 * time.Minute
	providerTimeout = 10 * time.Second
)

// attempt is a sign-in while the browser is at the provider. It is in a cookie, so any replica can finish it.
type attempt struct {
	State, Nonce, Verifier, Next string
	Ends                         time.Time
}

func (s *server) attemptKey(attempt) secret.Text { return s.keyOf(caller{ByProvider: true}) }

// discover asks the provider afresh for each sign-in, so that neither the start nor the tokens depend on it being up.
func (s *server) discover(ctx context.Context) (context.Context, *oidc.Provider, *oauth2.Config, error) {
	settings := s.admin.OIDC
	secure, err := certs.ClientConfig(string(settings.CAFile))
	if err != nil {
		return nil, nil, nil, err
	}
	ctx = oidc.ClientContext(ctx, &http.Client{
		Timeout: providerTimeout, Transport: &http.Transport{TLSClientConfig: secure, Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true},
	})
	provider, err := oidc.NewProvider(ctx, settings.Issuer)
	if err != nil {
		return nil, nil, nil, err
	}
	return ctx, provider, &oauth2.Config{
		ClientID: settings.ClientID, ClientSecret: settings.ClientSecret.Reveal(), Endpoint: provider.Endpoint(), RedirectURL: settings.RedirectURL,
		Scopes: append([]string{oidc.ScopeOpenID}, slices.DeleteFunc(slices.Clone(settings.Scopes), func(scope string) bool { return scope == oidc.ScopeOpenID })...),
	}, nil
}

func (s *server) goToProvider(writer http.ResponseWriter, request *http.Request) {
	next := request.FormValue("next")
	_, _, client, err := s.discover(request.Context())
	if err != nil {
		s.log.WarnContext(request.Context(), "the OpenID Connect provider cannot be used", "error", err)
		s.askToSignIn(writer, request, http.StatusBadGateway, next, "The provider cannot be reached. The daemon's log says why, and a token still works.")
		return
	}
	begun := attempt{State: rand.Text(), Nonce: rand.Text(), Verifier: oauth2.GenerateVerifier(), Next: ownPage(next), Ends: s.now().Add(attemptTerm)}
	setCookie(writer, request, attemptCookie, sealCookie(s.attemptKey(begun), "attempt", begun))
	http.Redirect(writer, request, client.AuthCodeURL(begun.State, oidc.Nonce(begun.Nonce), oauth2.S256ChallengeOption(begun.Verifier)), http.StatusSeeOther)
}

func (s *server) returnFromProvider(writer http.ResponseWriter, request *http.Request) {
	begun, signed := openCookie(request, attemptCookie, "attempt", s.attemptKey)
	if !signed || s.now().After(begun.Ends) || !same(begun.State, request.FormValue("state")) {
		s.askToSignIn(writer, request, http.StatusUnauthorized, "/", "That sign-in was not begun in this browser, or has taken too long.")
		return
	}
	setCookie(writer, request, attemptCookie, "")
	who, err := s.identify(request.Context(), request.FormValue("code"), begun)
	switch {
	case err != nil:
		s.log.WarnContext(request.Context(), "a sign-in by OpenID Connect has failed", "error", err, "answer", request.FormValue("error"))
		s.askToSignIn(writer, request, http.StatusUnauthorized, begun.Next, "The provider has not confirmed who you are. The daemon's log says why.")
	case who.Role == "":
		s.askToSignIn(writer, request, http.StatusForbidden, begun.Next, fmt.Sprintf("%s has no role here: the claim %s has no value that gives one.", who.Name, s.admin.OIDC.RolesClaim))
	default:
		s.beginSession(writer, request, who)
		http.Redirect(writer, request, begun.Next, http.StatusSeeOther)
	}
}

func (s *server) identify(ctx context.Context, code string, begun attempt) (caller, error) {
	ctx, provider, client, err := s.discover(ctx)
	if err != nil {
		return caller{}, err
	}
	tokens, err := client.Exchange(ctx, code, oauth2.VerifierOption(begun.Verifier))
	if err != nil {
		return caller{}, fmt.Errorf("exchange the code: %w", err)
	}
	text, _ := tokens.Extra("id_token").(string)
	token, err := provider.Verifier(&oidc.Config{ClientID: client.ClientID}).Verify(ctx, text)
	if err != nil {
		return caller{}, err
	}
	var all claims
	if err := token.Claims(&all); err != nil || !same(token.Nonce, begun.Nonce) {
		return caller{}, cmp.Or(err, errors.New("the token is for another sign-in"))
	}
	who := caller{Name: cmp.Or(slices.Concat(all.values("email"), all.values("preferred_username"), []string{token.Subject})...), ByProvider: true}
	settings := s.admin.OIDC
	hasAny := func(wanted []string) bool {
		return slices.ContainsFunc(all.values(settings.RolesClaim), func(value string) bool { return slices.Contains(wanted, value) })
	}
	if hasAny(settings.Operators) {
		who.Role = config.Operator
	} else if hasAny(settings.Viewers) {
		who.Role = config.Viewer
	}
	return who, nil
}

type claims map[string]json.RawMessage

// values returns a claim that is a text or a list of them. Dots in a name lead into objects, as in realm_access.roles.
func (c claims) values(name string) []string {
	var one string
	var several []string
	var inner claims
	switch outer, rest, nested := strings.Cut(name, "."); {
	case json.Unmarshal(c[name], &several) == nil:
		return several
	case json.Unmarshal(c[name], &one) == nil:
		return []string{one}
	case nested && json.Unmarshal(c[outer], &inner) == nil:
		return inner.values(rest)
	}
	return nil
}
