package testbed

import (
	"net"
	"strings"
	"testing"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"
)

// Script makes a small LDAP server answer as no real one here can be made to.
type Script struct {
	// Bind answers a bind. If nil, every bind succeeds.
	Bind   func(user string) Reply
	Search func(Search) Reply
}

// Search is a search request.
type Search struct {
	Base, Filter string
	Subtree      bool
	Attributes   []string
	// PageSize and PageCookie are from the paging control.
	PageSize   int
	PageCookie string
	// DirSync is nil without that control.
	DirSync *ldap.ControlDirSync
	// Controls are the OIDs of all that came with it.
	Controls []string
}

// Reply is the answer to a request.
type Reply struct {
	Entries    []*ldap.Entry
	References []string
	Code       uint16
	Message    string
	Controls   []ldap.Control
	// HangUp closes the connection after the entries, with no result.
	HangUp bool
}

// StartScripted starts a server, and returns its ldap:// URL.
func StartScripted(t testing.TB, script Script) string {
	t.Helper()
	listener := Listen(t)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go script.serve(client)
		}
	}()
	return "ldap://" + listener.Addr().String()
}

func (s Script) serve(client net.Conn) {
	defer func() { _ = client.Close() }()
	for {
		request, err := ber.ReadPacket(client)
		if err != nil {
			return
		}
		var reply Reply
		done := ber.Tag(ldap.ApplicationSearchResultDone)
		switch operation := request.Children[1]; operation.Tag {
		case ldap.ApplicationBindRequest:
			if done = ldap.ApplicationBindResponse; s.Bind != nil {
				reply = s.Bind(operation.Children[1].Data.String())
			}
		case ldap.ApplicationSearchRequest:
			reply = s.Search(parseSearch(request))
		case ldap.ApplicationExtendedRequest: // as a controller without a certificate answers StartTLS
			done, reply = ldap.ApplicationExtendedResponse, Reply{Code: ldap.LDAPResultUnavailable}
		default:
			return
		}
		if _, err := client.Write(reply.encode(request.Children[0], done)); err != nil || reply.HangUp {
			return
		}
	}
}

func parseSearch(request *ber.Packet) Search {
	fields := request.Children[1].Children
	search := Search{Base: fields[0].Data.String(), Subtree: fields[1].Value == int64(ldap.ScopeWholeSubtree)}
	search.Filter, _ = ldap.DecompileFilter(fields[6])
	for _, name := range fields[7].Children {
		search.Attributes = append(search.Attributes, strings.ToLower(name.Data.String()))
	}
	for _, controls := range request.Children[2:] {
		for _, packet := range controls.Children {
			search.Controls = append(search.Controls, packet.Children[0].Data.String())
			switch control, _ := ldap.DecodeControl(packet); control := control.(type) {
			case *ldap.ControlPaging:
				search.PageSize, search.PageCookie = int(control.PagingSize), string(control.Cookie)
			case *ldap.ControlDirSync:
				search.DirSync = control
			}
		}
	}
	return search
}

func constructed(class ber.Class, tag ber.Tag, children ...*ber.Packet) *ber.Packet {
	packet := ber.Encode(class, ber.TypeConstructed, tag, nil, "")
	for _, child := range children {
		packet.AppendChild(child)
	}
	return packet
}

func sequence(children ...*ber.Packet) *ber.Packet {
	return constructed(ber.ClassUniversal, ber.TagSequence, children...)
}

func texts(values ...string) (packets []*ber.Packet) {
	for _, value := range values {
		packets = append(packets, ber.NewString(ber.ClassUniversal, ber.TypePrimitive, ber.TagOctetString, value, ""))
	}
	return packets
}

func (r Reply) encode(id *ber.Packet, done ber.Tag) (encoded []byte) {
	for _, entry := range r.Entries {
		attributes := sequence()
		for _, attribute := range entry.Attributes {
			attributes.AppendChild(sequence(texts(attribute.Name)[0], constructed(ber.ClassUniversal, ber.TagSet, texts(attribute.Values...)...)))
		}
		encoded = append(encoded, sequence(id, constructed(ber.ClassApplication, ldap.ApplicationSearchResultEntry, texts(entry.DN)[0], attributes)).Bytes()...)
	}
	for _, reference := range r.References {
		encoded = append(encoded, sequence(id, constructed(ber.ClassApplication, ldap.ApplicationSearchResultReference, texts(reference)...)).Bytes()...)
	}
	if r.HangUp {
		return encoded
	}
	code := ber.NewInteger(ber.ClassUniversal, ber.TypePrimitive, ber.TagEnumerated, int64(r.Code), "")
	controls := constructed(ber.ClassContext, 0)
	for _, control := range r.Controls {
		controls.AppendChild(control.Encode())
	}
	result := constructed(ber.ClassApplication, done, append([]*ber.Packet{code}, texts("", r.Message)...)...)
	return append(encoded, sequence(id, result, controls).Bytes()...)
}
