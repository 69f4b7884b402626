package testbed

import (
	"bytes"
	"crypto/tls"
	"io"
	"testing"

	ber "github.com/go-asn1-ber/asn1-ber"
)

// StartAsWindows relays plain LDAP to the first Samba controller and hides its vendor's name,
// so that idbridge takes the paths that it has for Windows. It returns the URL.
func StartAsWindows(t testing.TB) string {
	t.Helper()
	listener := Listen(t)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer func() { _ = client.Close() }()
				dialer := tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true}}
				server, err := dialer.DialContext(t.Context(), "tcp", "127.0.0.1:636")
				if err != nil {
					return
				}
				go func() {
					_, _ = io.Copy(server, client)
					_ = server.Close()
				}()
				for {
					var message bytes.Buffer
					if _, err := ber.ReadPacket(io.TeeReader(server, &message)); err != nil {
						return
					}
					_, _ = client.Write(bytes.ReplaceAll(message.Bytes(), []byte("Samba Team"), []byte("Other Team")))
				}
			}()
		}
	}()
	return "ldap://" + listener.Addr().String()
}
