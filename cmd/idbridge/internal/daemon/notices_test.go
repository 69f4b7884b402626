package daemon_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime/quotedprintable"
	"net/http"
	"net/http/httptest"
	"net/mail"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/notify"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/engine"
)

func TestTheWebhookIsToldOnce(t *testing.T) {
	t.Parallel()
	var received testbed.Buffer
	var refused atomic.Bool
	receiver := httptest.NewServer(http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
		if !refused.Swap(true) {
			writer.WriteHeader(http.StatusBadGateway)
			return
		}
		_, _ = io.Copy(&received, request.Body)
	}))
	defer receiver.Close()
	w := site.NewExport(t, "sqlite", site.Crowd(12))
	c := startConsole(w, "webhook: {url: '"+receiver.URL+"/secret-path'}")
	await := func(event string) {
		testbed.Eventually(t, event, func() bool { return strings.Contains(received.String(), `"event":"`+event+`"`) })
	}
	await("hold")
	w.Trailer = "damage\n"
	w.WriteExport()
	c.admin.Do(http.StatusOK, "POST /api/v1/sync", "")
	await("source_failing")
	w.Trailer = ""
	w.WriteExport()
	await("source_recovered")
	testbed.Equal(t, "notices", strings.Count(received.String(), `"event"`), 3)
	testbed.Contains(t, received.String(), "idbridge holds 7 changes of source corp for approval.")
	testbed.Equal(t, "the log has the URL", strings.Contains(w.Log.String(), "secret-path"), false)
}

// mailbox is an SMTP server that wants TLS and a password. It keeps each message's recipients, subject and body.
type mailbox struct {
	testbed.Buffer
	// settings are the keys of email, less the closing brace.
	settings string
}

func startMailbox(t *testing.T) *mailbox {
	t.Helper()
	files, listener, box := testbed.NewCertificates(t), testbed.Listen(t), &mailbox{}
	pair, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	testbed.Must(t, err)
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return &delivery{box: box}, nil }))
	server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{pair}}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	box.settings = fmt.Sprintf("email: {server: %q, from: idbridge@example.com, to: [ops@example.com], user: sender, password: made-up-mail-password, ca_file: %q",
		listener.Addr(), files.CAFile)
	return box
}

func (m *mailbox) await(t *testing.T, text string) {
	t.Helper()
	testbed.Eventually(t, "mail with "+text, func() bool { return strings.Contains(m.String(), text) })
}

type delivery struct {
	box      *mailbox
	signedIn bool
	to       []string
}

func (*delivery) AuthMechanisms() []string { return []string{sasl.Plain} }
func (*delivery) Logout() error            { return nil }
func (d *delivery) Reset()                 { d.to = nil }

func (d *delivery) Auth(string) (sasl.Server, error) {
	return sasl.NewPlainServer(func(_, user, password string) error {
		if d.signedIn = user == "sender" && password == "made-up-mail-password"; !d.signedIn {
			return errors.New("wrong password")
		}
		return nil
	}), nil
}

func (d *delivery) Mail(string, *smtp.MailOptions) error {
	if !d.signedIn {
		return smtp.ErrAuthRequired
	}
	return nil
}

func (d *delivery) Rcpt(to string, _ *smtp.RcptOptions) error {
	d.to = append(d.to, to)
	return nil
}

func (d *delivery) Data(from io.Reader) error {
	message, err := mail.ReadMessage(from)
	if err != nil {
		return err
	}
	body, err := io.ReadAll(quotedprintable.NewReader(message.Body))
	_, _ = fmt.Fprintf(d.box, "TO %s SUBJECT %s\n%s\n", d.to, message.Header.Get("Subject"), bytes.ReplaceAll(body, []byte("\r"), nil))
	return err
}

func TestOneReplicaMailsEachNotice(t *testing.T) {
	t.Parallel()
	box, w := startMailbox(t), site.NewExport(t, "sqlite", site.Crowd(12))
	c := startConsole(w, box.settings+"}")
	startReplica(w, box.settings+"}")
	box.await(t, "TO [ops@example.com] SUBJECT idbridge holds 7 changes of source corp for approval\n")
	w.Trailer = "damage\n"
	w.WriteExport()
	c.admin.Do(http.StatusOK, "POST /api/v1/sync", "")
	box.await(t, "SUBJECT idbridge cannot read source corp")
	w.Trailer = ""
	w.WriteExport()
	box.await(t, "SUBJECT idbridge reads source corp again")
	testbed.Equal(t, "messages", strings.Count(box.String(), "SUBJECT"), 3)
}

func TestNamesStayTextInMail(t *testing.T) {
	t.Parallel()
	box, s := startMailbox(t), site.New(t, "sqlite")
	s.ConfigureProvider("", box.settings+"}", "")
	settings, err := config.Load(s.WriteConfig(), os.LookupEnv)
	testbed.Must(t, err)
	testbed.Must(t, notify.Channels(settings)[0].Notify(t.Context(), engine.Notice{Text: "Ann\r\nBcc: other@example.com\r\n\r\n.\r\nLee"}))
	testbed.Contains(t, box.String(), "TO [ops@example.com] SUBJECT Ann  Bcc: other@example.com    .  Lee\nAnn  Bcc: other@example.com    .  Lee\n")

	var findings []engine.Level
	for _, password := range []string{"made-up-mail-password", "wrong"} {
		settings.Email.Password = secret.NewText(password)
		notify.Test(t.Context(), settings, func(found engine.Finding) { findings = append(findings, found.Level) })
	}
	testbed.Equal(t, "the test notices", findings, []engine.Level{engine.Pass, engine.Failure})
}
