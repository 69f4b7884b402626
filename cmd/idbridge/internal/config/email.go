package config

import (
	"cmp"
	"net"
	"net/mail"
	"time"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/yamlconfig"
)

// Email says where notices and the daily digest are sent.
type Email struct {
	// Server is host:port. It is empty if no mail is sent.
	Server    string          `yaml:"server"`
	From      string          `yaml:"from"`
	To        []string        `yaml:"to"`
	User      string          `yaml:"user"`
	Password  secret.Text     `yaml:"password"`
	CAFile    yamlconfig.Path `yaml:"ca_file"`
	Plaintext bool            `yaml:"plaintext"`
	// ImplicitTLS is for a port that starts with TLS, as 465 does.
	ImplicitTLS bool   `yaml:"implicit_tls"`
	Digest      bool   `yaml:"digest"`
	DigestAt    string `yaml:"digest_at"`

	// DigestTime is DigestAt, from midnight.
	DigestTime time.Duration
}

func (e *Email) validate(d *yamlconfig.Document) {
	if !d.Has("email") {
		return
	}
	if e.Server == "" {
		d.Reject("email.server", "is required, as in smtp.corp.example:587")
		return
	}
	if _, port, err := net.SplitHostPort(e.Server); err != nil {
		e.Server = net.JoinHostPort(e.Server, "587")
	} else if port == "465" && !e.Plaintext {
		e.ImplicitTLS = true
	}
	if host := d.HostOf("email.server", e.Server); e.Plaintext && (e.ImplicitTLS || e.User != "" && !yamlconfig.IsLoopback(host)) {
		d.Reject("email.plaintext", "cannot go with implicit_tls, nor off loopback with a password")
	}
	if (e.User == "") != e.Password.IsZero() {
		d.Reject("email", "set both user and password, or neither")
	}
	if _, err := mail.ParseAddress(e.From); err != nil {
		d.Reject("email.from", "%q is not an address such as idbridge@corp.example", e.From)
	}
	if len(e.To) == 0 {
		d.Reject("email.to", "is required")
	}
	for _, address := range e.To {
		if _, err := mail.ParseAddress(address); err != nil {
			d.Reject("email.to", "%q is not one address; write several as a list", address)
		}
	}
	at, err := time.Parse("15:04", cmp.Or(e.DigestAt, "08:00"))
	if err != nil {
		d.Reject("email.digest_at", "%q is not a time of day such as 08:00", e.DigestAt)
	}
	e.DigestTime = time.Duration(at.Hour())*time.Hour + time.Duration(at.Minute())*time.Minute
}
