package main

import (
	"context"
	"crypto/x509"
	_ "embed"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strings"
	"text/template"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/agent"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/words"
)

//go:embed starter_ad.yaml
var domainStarter string

// hostName keeps whatever a server calls itself from being more than a name in the file.
var hostName = regexp.MustCompile(`^[\pL\pN_.-]+$`)

// configFor returns a configuration for the domain of a controller.
func configFor(ctx context.Context, address string) (agent.Translation, error) {
	controller, err := ldap.Introduce(ctx, address)
	if err != nil {
		return agent.Translation{}, err
	}
	domain := ldap.DomainOf(controller.BaseDN)
	if !hostName.MatchString(domain) || !hostName.MatchString(controller.Name) {
		return agent.Translation{}, fmt.Errorf("the controller calls itself %q in %q, which are not DNS names", controller.Name, domain)
	}
	reached, err := url.Parse(controller.URL)
	if err != nil {
		return agent.Translation{}, err
	}
	notes := []string{fmt.Sprintf("%s is a controller of %s.", controller.Name, domain)}
	host := controller.Name
	if !resolves(ctx, host) {
		host = reached.Hostname()
		notes = append(notes, "This machine cannot resolve that name, so url has "+host+". Kerberos needs the name.")
	}
	trusted, note := describeCertificate(controller.Certificates, host)
	port := reached.Port()
	if !trusted && reached.Scheme == "ldaps" {
		reached.Scheme, port = "ldap", ""
	}
	reached.Host = strings.TrimSuffix(net.JoinHostPort(host, port), ":")
	notes = append(notes, note)
	if !trusted {
		notes = append(notes, "bind.seal encrypts the connection with no certificate.")
	}
	var config strings.Builder
	name, _, _ := strings.Cut(domain, ".")
	err = template.Must(template.New("").Parse(domainStarter)).Execute(&config, struct {
		Notes                     []string
		Name, URL, Domain, BaseDN string
		Seal, HasCertificate      bool
	}{notes, name, reached.String(), domain, controller.BaseDN, !trusted, len(controller.Certificates) > 0})
	return agent.Translation{Config: config.String(), Notes: notes}, err
}

func resolves(ctx context.Context, host string) bool {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	_, err := net.DefaultResolver.LookupHost(ctx, host)
	return err == nil
}

func describeCertificate(chain []*x509.Certificate, host string) (trusted bool, note string) {
	if len(chain) == 0 {
		return false, "It offers no certificate that can be used."
	}
	options := x509.VerifyOptions{DNSName: host, Intermediates: x509.NewCertPool()}
	for _, certificate := range chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	note = fmt.Sprintf("Its certificate is issued by %q, and expires at %s.", chain[0].Issuer.String(), words.Moment(chain[0].NotAfter))
	if _, err := chain[0].Verify(options); err != nil {
		return false, note + " This machine does not trust it for " + host + "."
	}
	return true, note
}
