package config

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/yamlconfig"
)

// Admin configures the daemon's HTTP listener.
type Admin struct {
	Listen string `yaml:"listen"`
	// Token is an operator's, and has no name.
	Token    secret.Text     `yaml:"token"`
	Tokens   []Token         `yaml:"tokens"`
	OIDC     OIDC            `yaml:"oidc"`
	CertFile yamlconfig.Path `yaml:"cert_file"`
	KeyFile  yamlconfig.Path `yaml:"key_file"`
}

// The roles. A viewer can change nothing.
const (
	Viewer   = "viewer"
	Operator = "operator"
)

// Token lets one person or program in.
type Token struct {
	Name  string      `yaml:"name"`
	Role  string      `yaml:"role"`
	Token secret.Text `yaml:"token"`
}

// OIDC signs people in to the console through an OpenID Connect provider.
type OIDC struct {
	Issuer       string          `yaml:"issuer"`
	ClientID     string          `yaml:"client_id"`
	ClientSecret secret.Text     `yaml:"client_secret"`
	RedirectURL  string          `yaml:"redirect_url"`
	Scopes       []string        `yaml:"scopes"`
	CAFile       yamlconfig.Path `yaml:"ca_file"`
	// RolesClaim has values, among which Operators and Viewers give those roles.
	RolesClaim string   `yaml:"roles_claim"`
	Operators  []string `yaml:"operators"`
	Viewers    []string `yaml:"viewers"`
}

// CallbackPath is where a provider sends people back to.
const CallbackPath = "/oidc/callback"

// AllTokens returns those of the list, after the one without a name.
func (a Admin) AllTokens() []Token {
	if a.Token.IsZero() {
		return a.Tokens
	}
	return append([]Token{{Role: Operator, Token: a.Token}}, a.Tokens...)
}

// HasConsole reports whether anybody can sign in.
func (a Admin) HasConsole() bool { return len(a.AllTokens()) > 0 || a.OIDC.Issuer != "" }

// Exposed reports whether a token or a session would cross a network unencrypted.
func (a Admin) Exposed() bool {
	host, _, _ := net.SplitHostPort(a.Listen)
	return a.Listen != "" && a.HasConsole() && a.CertFile == "" && !yamlconfig.IsLoopback(host)
}

func (a *Admin) validate(d *yamlconfig.Document) {
	if a.Listen != "" {
		d.HostOf("admin.listen", a.Listen)
	}
	d.KeyPair("admin", a.CertFile, a.KeyFile)
	for index, token := range a.Tokens {
		key, earlier := fmt.Sprintf("admin.tokens[%d]", index), a.Tokens[:index]
		d.OneOf(key+".role", token.Role, Viewer, Operator)
		isSame := func(other Token) bool { return other.Token.Reveal() == token.Token.Reveal() }
		switch {
		case token.Name == "":
			d.Reject(key+".name", "is required, for the audit log")
		case slices.ContainsFunc(earlier, func(other Token) bool { return other.Name == token.Name }):
			d.Reject(key+".name", "another token is also named %q", token.Name)
		case token.Token.IsZero():
			d.Reject(key+".token", `is required; make one with "openssl rand -hex 32"`)
		case d.NeedsOnly == "" && (slices.ContainsFunc(earlier, isSame) || isSame(Token{Token: a.Token})):
			d.Reject(key+".token", "is used twice, so it would not tell who is acting")
		}
	}
	if d.Has("admin.oidc") {
		a.OIDC.validate(d)
	}
}

func (o *OIDC) validate(d *yamlconfig.Document) {
	if issuer := parseHTTP(o.Issuer); issuer == nil || issuer.Scheme != "https" && !yamlconfig.IsLoopback(issuer.Hostname()) {
		d.Reject("admin.oidc.issuer", "must be the provider's https:// URL")
	}
	if o.ClientID == "" || o.ClientSecret.IsZero() {
		d.Reject("admin.oidc", "needs client_id and client_secret")
	}
	if redirect := parseHTTP(o.RedirectURL); redirect == nil || strings.Trim(redirect.Path, "/") != "" && redirect.Path != CallbackPath {
		d.Reject("admin.oidc.redirect_url", "must be the console as browsers see it, such as https://idbridge.corp.example%s", CallbackPath)
	} else {
		redirect.Path = CallbackPath
		o.RedirectURL = redirect.String()
	}
	o.RolesClaim = cmp.Or(o.RolesClaim, "groups")
	if len(o.Operators)+len(o.Viewers) == 0 {
		o.Operators, o.Viewers = []string{Operator}, []string{Viewer}
	}
	if len(o.Scopes) == 0 {
		o.Scopes = []string{"profile", "email"}
	}
}
