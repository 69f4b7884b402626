// Package test holds the tests that run the product as a whole. Those with no
// build tag use an LDIF export, SQLite and the emulator, and need no server.
// The tag e2e runs them on Redis too, and adds tests of the built binary
// against real slapd and Samba servers.
package test
