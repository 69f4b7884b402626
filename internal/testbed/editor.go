package testbed

import (
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/internal/certs"
)

// Attributes are an entry's values by name.
type Attributes map[string][]string

// Editor changes a directory as its administrator.
type Editor struct {
	t                           testing.TB
	url, caFile, user, password string
	conn                        *ldap.Conn
}

func (e *Editor) connection() *ldap.Conn {
	e.t.Helper()
	if e.conn != nil && !e.conn.IsClosing() {
		return e.conn
	}
	config, err := certs.ClientConfig(e.caFile)
	Must(e.t, err)
	conn, err := ldap.DialURL(e.url, ldap.DialWithTLSConfig(config))
	Must(e.t, err)
	e.t.Cleanup(func() { _ = conn.Close() })
	Must(e.t, conn.Bind(e.user, e.password))
	e.conn = conn
	return conn
}

func (e *Editor) reconnect() { e.conn = nil }

// Add creates an entry.
func (e *Editor) Add(dn string, attributes Attributes) {
	e.t.Helper()
	request := ldap.NewAddRequest(dn, nil)
	for name, values := range attributes {
		request.Attribute(name, values)
	}
	Must(e.t, e.connection().Add(request))
}

// AddOU creates an organizational unit.
func (e *Editor) AddOU(dn string) {
	e.t.Helper()
	e.Add(dn, Attributes{"objectClass": {"organizationalUnit"}})
}

// Set replaces an attribute's values, or removes it if there are none.
func (e *Editor) Set(dn, name string, values ...string) {
	e.t.Helper()
	e.SetAll(dn, Attributes{name: values})
}

// SetAll replaces several attributes in one change.
func (e *Editor) SetAll(dn string, attributes Attributes) {
	e.t.Helper()
	request := ldap.NewModifyRequest(dn, nil)
	for name, values := range attributes {
		if len(values) == 0 {
			request.Delete(name, nil)
		} else {
			request.Replace(name, values)
		}
	}
	Must(e.t, e.connection().Modify(request))
}

// Move gives an entry a new RDN and a new parent.
func (e *Editor) Move(dn, rdn, parent string) {
	e.t.Helper()
	Must(e.t, e.connection().ModifyDN(ldap.NewModifyDNRequest(dn, rdn, true, parent)))
}

// Delete removes an entry.
func (e *Editor) Delete(dn string) {
	e.t.Helper()
	Must(e.t, e.connection().Del(ldap.NewDelRequest(dn, nil)))
}

// Get returns an attribute's first value.
func (e *Editor) Get(dn, name string) string {
	e.t.Helper()
	result, err := e.connection().Search(ldap.NewSearchRequest(dn, ldap.ScopeBaseObject, 0, 0, 0, false, "(objectClass=*)", []string{name}, nil))
	Must(e.t, err)
	return result.Entries[0].GetEqualFoldAttributeValue(name)
}

// AddValues adds values to an attribute.
func (e *Editor) AddValues(dn, name string, values ...string) {
	e.t.Helper()
	request := ldap.NewModifyRequest(dn, nil)
	request.Add(name, values)
	Must(e.t, e.connection().Modify(request))
}

// RemoveValues takes values out of an attribute.
func (e *Editor) RemoveValues(dn, name string, values ...string) {
	e.t.Helper()
	request := ldap.NewModifyRequest(dn, nil)
	request.Delete(name, values)
	Must(e.t, e.connection().Modify(request))
}

// Accepts reports whether an entry can bind with a password.
func (e *Editor) Accepts(dn, password string) bool {
	e.t.Helper()
	config, err := certs.ClientConfig(e.caFile)
	Must(e.t, err)
	conn, err := ldap.DialURL(e.url, ldap.DialWithTLSConfig(config))
	Must(e.t, err)
	defer func() { _ = conn.Close() }()
	return conn.Bind(dn, password) == nil
}
