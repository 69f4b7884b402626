package testbed

import (
	"net"
	"testing"
)

// Redis is a running redis-server with an append-only file.
type Redis struct {
	*Server
	URL string
	// Folder holds everything that it has stored.
	Folder string
}

// StartRedis starts an empty server.
func StartRedis(t testing.TB) Redis {
	t.Helper()
	address, folder := FreeAddress(t), t.TempDir()
	host, port, _ := net.SplitHostPort(address)
	server := startServer(t, []string{address}, "redis-server", "--bind", host, "--port", port, "--dir", folder,
		"--appendonly", "yes", "--save", "", "--rdbcompression", "no")
	return Redis{Server: server, URL: "redis://" + address, Folder: folder}
}
