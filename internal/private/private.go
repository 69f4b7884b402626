// Package private keeps files with secrets from other users: by their mode on Unix, and by their access list on Windows.
package private

// Exposure is how a file is open to others.
type Exposure struct{ How, Cure string }
