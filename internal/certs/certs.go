// Package certs builds the TLS settings of our clients and servers.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"

	"github.com/idbridge/idbridge/internal/textfile"
)

// ClientConfig trusts only the authorities in caFile, or the system's if it is
// empty. The file is PEM, or the single DER certificate that Windows exports.
func ClientConfig(caFile string) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile == "" {
		return config, nil
	}
	config.RootCAs = x509.NewCertPool()
	if text, err := textfile.Read(caFile); err == nil && config.RootCAs.AppendCertsFromPEM([]byte(text)) {
		return config, nil
	}
	if info, err := os.Stat(caFile); err == nil && info.Size() > textfile.MaxBytes {
		return nil, fmt.Errorf("ca_file %s is larger than the limit of %d MiB", caFile, textfile.MaxBytes>>20)
	}
	der, err := os.ReadFile(caFile) //nolint:gosec // the configured file
	if err != nil {
		return nil, fmt.Errorf("ca_file: %w", err)
	}
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, fmt.Errorf("ca_file %s holds no certificate in PEM or DER form", caFile)
	}
	config.RootCAs.AddCert(certificate)
	return config, nil
}

// MutualConfig is ClientConfig with a certificate to present, unless certFile is empty.
func MutualConfig(caFile, certFile, keyFile string) (*tls.Config, error) {
	config, err := ClientConfig(caFile)
	if err != nil || certFile == "" {
		return config, err
	}
	files := &reloader{certFile: certFile, keyFile: keyFile, log: slog.New(slog.DiscardHandler)}
	if _, err := files.reload(); err != nil {
		return nil, err
	}
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return files.get(nil) }
	return config, nil
}
