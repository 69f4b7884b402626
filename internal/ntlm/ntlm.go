// Package ntlm signs in by NTLMv2 inside SPNEGO, and seals a connection's messages.
package ntlm

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/oiweiwei/go-msrpc/ssp"
	"github.com/oiweiwei/go-msrpc/ssp/gssapi"

	"github.com/idbridge/idbridge/internal/secret"
)

// Credential is an account as NTLM names it.
type Credential struct {
	domain, user string
	password     secret.Text
}

// NewCredential takes DOMAIN\name, or a UPN. That goes whole, since its suffix need not be a domain.
func NewCredential(name string, password secret.Text) Credential {
	if domain, user, found := strings.Cut(name, `\`); found {
		return Credential{domain, user, password}
	}
	return Credential{"", name, password}
}

// UserName is for the library, as are the next three.
func (c Credential) UserName() string { return c.user }

// DomainName is empty for a UPN.
func (c Credential) DomainName() string { return c.domain }

// Workstation is always empty.
func (c Credential) Workstation() string { return "" }

// Password reveals the password.
func (c Credential) Password() string { return c.password.Reveal() }

// Seal is the security context of one connection. It is safe for concurrent use.
type Seal struct {
	mu sync.Mutex
	// security is where the library keeps its state.
	security context.Context
	target   string
}

const services = gssapi.Integrity | gssapi.Confidentiality | gssapi.ReplayDetection | gssapi.Sequencing

// NewSeal returns a context for signing in to a service, such as ldap/HOST.
func NewSeal(name string, password secret.Text, target string) *Seal {
	return &Seal{target: target, security: gssapi.NewSecurityContext(context.Background(),
		gssapi.WithCredential(NewCredential(name, password)), gssapi.WithMechanismFactory(ssp.SPNEGO), gssapi.WithMechanismFactory(ssp.NTLM))}
}

// Step takes the server's token, or nil at first, and returns the next one to send.
// It fails if the server does not offer sealing with 128-bit keys.
func (s *Seal) Step(input []byte) (output []byte, done bool, err error) {
	defer func() {
		if recover() != nil { // as the library does when tokens come out of order
			output, done, err = nil, false, errors.New("the server's answer is not one of NTLM")
		}
	}()
	token, err := gssapi.InitSecurityContext(s.security, &gssapi.Token{Payload: input},
		gssapi.WithMechanismType(ssp.MechanismTypeSPNEGO), gssapi.WithRequest(services), gssapi.WithTargetName(s.target))
	if err != nil {
		return nil, false, err
	}
	_, hasKey := gssapi.GetAttribute(s.security, gssapi.AttributeSessionKey)
	return token.Payload, hasKey && gssapi.IsComplete(s.security), nil
}

// Wrap seals the next message to send.
func (s *Seal) Wrap(message []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	token, err := gssapi.Wrap(s.security, &gssapi.MessageToken{Capabilities: services, Payload: slices.Clone(message)})
	if err != nil {
		return nil, err
	}
	return slices.Concat(token.Signature, token.Payload), nil
}

// Unwrap opens the next message that has been received.
func (s *Seal) Unwrap(sealed []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	token, err := gssapi.Unwrap(s.security, &gssapi.MessageToken{Capabilities: services, Payload: sealed})
	if err != nil {
		return nil, errors.New("a sealed message was altered, lost or repeated on the way")
	}
	return token.Payload, nil
}
