package notify

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/wneessen/go-mail"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
)

const mailTimeout = 20 * time.Second

type mailer config.Email

// oneLine keeps a name from a directory from starting a line or a header of its own.
func oneLine(text string) string {
	return strings.Map(func(char rune) rune {
		if !unicode.IsPrint(char) {
			return ' '
		}
		return char
	}, text)
}

func (m mailer) notify(ctx context.Context, news engine.Notice) error {
	subject, _, _ := strings.Cut(news.Text, ". ")
	lines := []string{news.Text, "", "User pool: " + news.PoolID}
	for _, id := range news.Holds {
		lines = append(lines, fmt.Sprintf(`Hold %s waits for "idbridge approve %[1]s", or for the console.`, id))
	}
	if len(news.Problems) > 0 {
		lines = append(lines, "", "All problems now:")
	}
	for _, problem := range news.Problems {
		lines = append(lines, fmt.Sprintf("- %s Cure: %s.", problem.Sentence(), problem.Cure))
	}
	return m.send(ctx, strings.TrimSuffix(subject, "."), lines)
}

func (m mailer) digest(ctx context.Context, digest engine.Digest) error {
	lines := []string{fmt.Sprintf("User pool %s, from %s to %s.", digest.PoolID, words.Moment(digest.Since), words.Moment(digest.Till))}
	if !digest.Healthy {
		lines = append(lines, `idbridge is not healthy; "idbridge status" tells why.`)
	}
	section := func(title string, count int, named []string, more string) {
		lines = append(lines, "", fmt.Sprintf("%s: %d", title, count))
		for _, line := range named {
			lines = append(lines, "- "+line)
		}
		if count > len(named) {
			lines = append(lines, fmt.Sprintf("And %d more, which %q shows.", count-len(named), more))
		}
	}
	section("Joiners", digest.Joiners.Count, digest.Joiners.Lines, "idbridge audit")
	section("Leavers", digest.Leavers.Count, digest.Leavers.Lines, "idbridge audit")
	section("Failures", digest.Failures.Count, digest.Failures.Lines, "idbridge status")
	subject := fmt.Sprintf("idbridge digest: %s, %s, %s", words.Count(digest.Joiners.Count, "joiner", "joiners"),
		words.Count(digest.Leavers.Count, "leaver", "leavers"), words.Count(digest.Failures.Count, "failure", "failures"))
	return m.send(ctx, subject, lines)
}

func (m mailer) send(ctx context.Context, subject string, lines []string) error {
	message := mail.NewMsg()
	if err := errors.Join(message.From(m.From), message.To(m.To...)); err != nil {
		return err
	}
	var body strings.Builder
	for _, line := range lines {
		body.WriteString(oneLine(line) + "\n")
	}
	message.Subject(oneLine(subject))
	message.SetGenHeader("Auto-Submitted", "auto-generated")
	message.SetBodyString(mail.TypeTextPlain, body.String())
	client, err := m.client()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, mailTimeout)
	defer cancel()
	// Once the server has taken the message, a failure to part would only have it sent again.
	if err := client.DialAndSendWithContext(ctx, message); err != nil && !message.IsDelivered() {
		return fmt.Errorf("send mail by %s: %w", m.Server, err)
	}
	return nil
}

func (m mailer) client() (*mail.Client, error) {
	host, port, _ := net.SplitHostPort(m.Server)
	number, _ := strconv.Atoi(port)
	secure, err := certs.ClientConfig(string(m.CAFile))
	if err != nil {
		return nil, err
	}
	secure.ServerName = host
	options := []mail.Option{mail.WithTLSPolicy(mail.TLSMandatory), mail.WithTLSConfig(secure), mail.WithTimeout(mailTimeout), mail.WithPort(number)}
	signIn := mail.SMTPAuthAutoDiscover
	switch {
	case m.Plaintext:
		options, signIn = append(options, mail.WithTLSPolicy(mail.NoTLS)), mail.SMTPAuthPlainNoEnc
	case m.ImplicitTLS:
		options = append(options, mail.WithSSL())
	}
	if m.User != "" {
		options = append(options, mail.WithSMTPAuth(signIn), mail.WithUsername(m.User), mail.WithPassword(m.Password.Reveal()))
	}
	return mail.NewClient(host, options...)
}
