package testbed

import (
	"context"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/dns/dnsmessage"
)

// DNS is a name server with A and SRV records.
type DNS struct {
	address string
	records sync.Map
}

// StartDNS starts a server on a UDP address, whose port may be 0.
func StartDNS(t testing.TB, address string) *DNS {
	t.Helper()
	socket, err := new(net.ListenConfig).ListenPacket(t.Context(), "udp", address)
	Must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	server := &DNS{address: socket.LocalAddr().String()}
	go func() {
		for buffer := make([]byte, 4096); ; {
			size, client, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			var query dnsmessage.Message
			if query.Unpack(buffer[:size]) == nil && len(query.Questions) == 1 {
				reply, _ := server.answer(query).Pack()
				_, _ = socket.WriteTo(reply, client)
			}
		}
	}()
	return server
}

// Set gives a name its records. An IP address makes an A record, and host:port an SRV record; earlier ones have priority.
func (d *DNS) Set(name string, values ...string) { d.records.Store(strings.ToLower(name)+".", values) }

// Resolver asks only this server.
func (d *DNS) Resolver() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", d.address)
	}}
}

func (d *DNS) answer(query dnsmessage.Message) *dnsmessage.Message {
	question := query.Questions[0]
	reply := &dnsmessage.Message{Header: dnsmessage.Header{ID: query.ID, Response: true, Authoritative: true}, Questions: query.Questions}
	values, known := d.records.Load(strings.ToLower(question.Name.String()))
	if !known {
		reply.RCode = dnsmessage.RCodeNameError
		return reply
	}
	for index, value := range values.([]string) {
		record := dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}}
		host, port, isService := strings.Cut(value, ":")
		number, _ := strconv.Atoi(port)
		switch {
		case isService && question.Type == dnsmessage.TypeSRV:
			record.Body = &dnsmessage.SRVResource{Priority: uint16(index), Port: uint16(number), Target: dnsmessage.MustNewName(host + ".")}
		case !isService && question.Type == dnsmessage.TypeA:
			record.Body = &dnsmessage.AResource{A: netip.MustParseAddr(host).As4()}
		default:
			continue
		}
		reply.Answers = append(reply.Answers, record)
	}
	return reply
}
