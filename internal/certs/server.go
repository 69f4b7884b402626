package certs

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/idbridge/idbridge/internal/textfile"
)

// checkEvery bounds how often a handshake looks at the files.
const checkEvery = time.Second

// reloader serves the certificate that its files hold now.
type reloader struct {
	certFile, keyFile string
	log               *slog.Logger

	mu        sync.Mutex
	checkedAt time.Time
	// tried is the files' content at the last attempt, whether or not that worked.
	tried   string
	current *tls.Certificate
}

// ServerConfig serves a certificate, and takes up a new one when the files
// change. While they do not make a valid pair, the old one stays.
func ServerConfig(certFile, keyFile string, log *slog.Logger) (*tls.Config, error) {
	files := &reloader{certFile: certFile, keyFile: keyFile, log: log}
	if _, err := files.reload(); err != nil {
		return nil, err
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: files.get}, nil
}

func (r *reloader) reload() (changed bool, err error) {
	certificate, certErr := textfile.Read(r.certFile)
	key, keyErr := textfile.Read(r.keyFile)
	if r.current != nil && certificate+key == r.tried {
		return false, nil
	}
	r.tried = certificate + key
	pair, err := tls.X509KeyPair([]byte(certificate), []byte(key))
	if err = cmp.Or(certErr, keyErr, err); err != nil {
		return true, fmt.Errorf("load the certificate %s with the key %s: %w", r.certFile, r.keyFile, err)
	}
	r.current = &pair
	return true, nil
}

func (r *reloader) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.checkedAt) >= checkEvery {
		r.checkedAt = time.Now()
		if changed, err := r.reload(); err != nil {
			r.log.Warn("the old certificate stays in use", "error", err)
		} else if changed {
			r.log.Info("a new certificate is in use", "file", r.certFile)
		}
	}
	return r.current, nil
}
