package ldap

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"
)

// Controller is what a domain controller tells anybody about itself. Nothing in it is verified.
type Controller struct {
	// URL is the one under which it answered.
	URL          string
	Name, BaseDN string
	// Certificates start with its own. There are none if it has no TLS.
	Certificates []*x509.Certificate
}

var domainComponent = regexp.MustCompile(`(?i),\s*DC=`)

// DomainOf returns the DNS name that the last parts of a DN spell, or nothing.
func DomainOf(dn string) string {
	return strings.ToLower(strings.TrimPrefix(domainComponent.ReplaceAllString(domainOfDN.FindString(","+dn), "."), "."))
}

// Introduce asks a controller about itself, without any credentials. The address is a URL, or a host with an optional port.
func Introduce(ctx context.Context, address string) (Controller, error) {
	var urls []string
	switch {
	case strings.Contains(address, "://"):
		urls = []string{address}
	case strings.HasSuffix(address, ":636"):
		urls = []string{"ldaps://" + address}
	case strings.Contains(address, ":"):
		urls = []string{"ldap://" + address, "ldaps://" + address}
	default:
		urls = []string{"ldaps://" + address, "ldap://" + address}
	}
	var err error
	for _, plaintext := range []bool{false, true} {
		for _, url := range urls {
			if plaintext && strings.HasPrefix(url, "ldaps:") {
				continue
			}
			var found Controller
			if found, err = introduce(ctx, url, plaintext); err == nil || errors.Is(err, errNotDomain) {
				return found, err
			}
		}
	}
	return Controller{}, fmt.Errorf("%s does not answer as a domain controller: %w", address, err)
}

var errNotDomain = errors.New(`the server is not a controller of Active Directory; "idbridge init" prints a configuration for other directories`)

func introduce(ctx context.Context, url string, plaintext bool) (Controller, error) {
	const patience = 5 * time.Second
	// The certificate is to be shown, not trusted, and nothing secret is sent.
	options := Options{Timeout: patience, Plaintext: plaintext, TLS: &tls.Config{InsecureSkipVerify: true}} //nolint:gosec // as above
	connection, err := dial(ctx, options, url, newBindPause())
	if err != nil {
		return Controller{}, err
	}
	defer connection.close()
	root, _, err := connection.get(ctx, "", append([]string{"dnsHostName"}, rootAttributes...))
	if err != nil {
		return Controller{}, err
	}
	found := Controller{URL: url, Name: cmp.Or(root.value("dnshostname"), connection.host), BaseDN: root.value("defaultnamingcontext")}
	if detectServer(root) != ActiveDirectory || DomainOf(found.BaseDN) == "" {
		return found, errNotDomain
	}
	state, _ := connection.tlsState()
	found.Certificates = state.PeerCertificates
	return found, nil
}
