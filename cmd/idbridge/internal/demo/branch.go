package demo

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"net"
	"slices"
	"strings"
	"sync"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"
)

// BranchLogin is that of the one person in the branch office's directory.
const BranchLogin = "bella.branch@" + Domain

const (
	branchBase   = "dc=branch,dc=example"
	branchPerson = "uid=bella.branch," + branchBase
	branchAgent  = "cn=idbridge," + branchBase
)

// Branch is just enough of an LDAP server to have one person's password written back. The demo's other directories are files.
type Branch struct {
	Address string
	// agentPassword is that of the account that reads and writes.
	agentPassword string

	mu       sync.Mutex
	password string
}

// StartBranch serves on loopback until the context ends.
func StartBranch(ctx context.Context, agentPassword string) (*Branch, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	branch := &Branch{Address: listener.Addr().String(), agentPassword: agentPassword, password: Password}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go branch.serve(client)
		}
	}()
	return branch, nil
}

// Accepts reports whether the person has a password.
func (b *Branch) Accepts(password string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return password == b.password
}

func (b *Branch) serve(client net.Conn) {
	defer func() {
		_ = recover() // a request that lacks a part ends only its own connection
		_ = client.Close()
	}()
	for bound := false; ; {
		request, err := ber.ReadPacket(client)
		if err != nil {
			return
		}
		send := func(tag ber.Tag, parts ...*ber.Packet) {
			_, _ = client.Write(group(ber.ClassUniversal, ber.TagSequence, request.Children[0], group(ber.ClassApplication, tag, parts...)).Bytes())
		}
		operation := request.Children[1]
		code, message, fields := ldap.LDAPResultSuccess, "", operation.Children
		answer := operation.Tag + 1
		switch {
		case operation.Tag == ldap.ApplicationBindRequest:
			password := fields[2].Data.String()
			if bound = password == b.agentPassword || b.Accepts(password); !bound {
				code = ldap.LDAPResultInvalidCredentials
			}
		case !bound, operation.Tag == ldap.ApplicationUnbindRequest:
			return
		case operation.Tag == ldap.ApplicationSearchRequest:
			answer = ldap.ApplicationSearchResultDone
			b.search(fields, send)
		case operation.Tag == ldap.ApplicationExtendedRequest:
			values := ber.DecodePacket(fields[1].Data.Bytes()).Children
			code, message = b.setPassword(values[len(values)-1].Data.String())
		}
		send(answer, ber.NewInteger(ber.ClassUniversal, ber.TypePrimitive, ber.TagEnumerated, code, ""), text(""), text(message))
	}
}

func (b *Branch) setPassword(password string) (code int, message string) {
	const shortest = 10
	if len(password) < shortest {
		return ldap.LDAPResultConstraintViolation, "the password needs 10 characters"
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.password = password
	return ldap.LDAPResultSuccess, ""
}

func (b *Branch) search(fields []*ber.Packet, send func(ber.Tag, ...*ber.Packet)) {
	b.mu.Lock()
	hash := sha256.Sum256([]byte(b.password))
	b.mu.Unlock()
	base, subtree := fields[0].Data.String(), fields[1].Value == int64(ldap.ScopeWholeSubtree)
	for dn, attributes := range map[string]map[string]string{
		branchBase: {"objectclass": "domain"},
		branchPerson: {
			"objectclass": "inetOrgPerson", "entryuuid": "00000000-0000-4000-b000-000000000001", "uid": "bella.branch", "cn": "Bella Branch",
			"title": "Branch manager", "userpassword": "{SHA256}" + base64.StdEncoding.EncodeToString(hash[:]),
		},
	} {
		if dn != base && (!subtree || !strings.HasSuffix(dn, base)) || !matches(fields[6], attributes) {
			continue
		}
		list := group(ber.ClassUniversal, ber.TagSequence)
		for name, value := range attributes {
			list.AppendChild(group(ber.ClassUniversal, ber.TagSequence, text(name), group(ber.ClassUniversal, ber.TagSet, text(value))))
		}
		send(ldap.ApplicationSearchResultEntry, text(dn), list)
	}
}

func matches(filter *ber.Packet, attributes map[string]string) bool {
	holds := func(part *ber.Packet) bool { return matches(part, attributes) }
	switch filter.Tag {
	case ldap.FilterAnd:
		return !slices.ContainsFunc(filter.Children, func(part *ber.Packet) bool { return !holds(part) })
	case ldap.FilterOr:
		return slices.ContainsFunc(filter.Children, holds)
	case ldap.FilterNot:
		return !holds(filter.Children[0])
	case ldap.FilterPresent:
		return attributes[strings.ToLower(filter.Data.String())] != ""
	case ldap.FilterEqualityMatch:
		return strings.EqualFold(attributes[strings.ToLower(filter.Children[0].Data.String())], filter.Children[1].Data.String())
	}
	return false
}

func text(value string) *ber.Packet {
	return ber.NewString(ber.ClassUniversal, ber.TypePrimitive, ber.TagOctetString, value, "")
}

func group(class ber.Class, tag ber.Tag, parts ...*ber.Packet) *ber.Packet {
	packet := ber.Encode(class, ber.TypeConstructed, tag, nil, "")
	for _, part := range parts {
		packet.AppendChild(part)
	}
	return packet
}
