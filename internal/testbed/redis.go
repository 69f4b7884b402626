package testbed

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// Redis is a running redis-server with an append-only file.
type Redis struct {
	*Server
	Address, URL string
	// Folder holds everything that it has stored.
	Folder string
}

// StartRedis starts an empty server. In the settings, $PORT stands for its port.
func StartRedis(t testing.TB, settings ...string) Redis {
	t.Helper()
	return startRedis(t, t.TempDir(), "appendonly yes\nsave \"\"\nrdbcompression no\nrepl-diskless-sync-delay 0\n"+strings.Join(settings, "\n"))
}

func startRedis(t testing.TB, folder, settings string, args ...string) Redis {
	t.Helper()
	address := FreeAddress(t)
	_, port, _ := net.SplitHostPort(address)
	file := WriteFile(t, folder, "redis.conf", strings.ReplaceAll("bind 127.0.0.1\nport $PORT\ndir "+folder+"\n"+settings+"\n", "$PORT", port))
	server := startServer(t, []string{address}, "redis-server", append([]string{file}, args...)...)
	return Redis{Server: server, Address: address, URL: "redis://" + address, Folder: folder}
}

// RedisTLS returns the settings of a server that takes only TLS, and only from clients with a certificate.
func RedisTLS(files Certificates) string {
	return fmt.Sprintf("port 0\ntls-port $PORT\ntls-replication yes\ntls-cert-file %s\ntls-key-file %s\ntls-ca-cert-file %s", files.CertFile, files.KeyFile, files.CAFile)
}

// RedisMaster is the name under which a Sentinel knows its master.
const RedisMaster = "bridge"

// StartSentinel starts a Sentinel that watches a master by itself.
func StartSentinel(t testing.TB, master Redis, settings ...string) Redis {
	t.Helper()
	return startRedis(t, t.TempDir(), fmt.Sprintf(
		"sentinel monitor %[1]s %s 1\nsentinel down-after-milliseconds %[1]s 2000\nsentinel failover-timeout %[1]s 3000\n%[3]s",
		RedisMaster, strings.Replace(master.Address, ":", " ", 1), strings.Join(settings, "\n")), "--sentinel")
}

// RedisPair is a master and a replica, with a Sentinel.
type RedisPair struct {
	Sentinel Redis
	Nodes    [2]Redis
}

// StartRedisPair starts the three servers, and waits until a failover would work.
func StartRedisPair(t testing.TB) RedisPair {
	t.Helper()
	pair := RedisPair{Nodes: [2]Redis{StartRedis(t)}}
	pair.Nodes[1] = StartRedis(t, "replicaof "+strings.Replace(pair.Nodes[0].Address, ":", " ", 1))
	pair.awaitReplica()
	pair.Sentinel = StartSentinel(t, pair.Nodes[0])
	return pair
}

// Do runs one command, and returns its reply as text.
func (r Redis) Do(args ...any) string {
	client := redis.NewClient(&redis.Options{Addr: r.Address, Protocol: 2, MaxRetries: -1, DialerRetries: 1})
	defer func() { _ = client.Close() }()
	return fmt.Sprint(client.Do(r.t.Context(), args...).Val())
}

func (p RedisPair) roles() (master, replica Redis) {
	if p.Sentinel.Server != nil && strings.Contains(p.Sentinel.Do("SENTINEL", "get-master-addr-by-name", RedisMaster), strings.Replace(p.Nodes[1].Address, ":", " ", 1)) {
		return p.Nodes[1], p.Nodes[0]
	}
	return p.Nodes[0], p.Nodes[1]
}

func (p RedisPair) awaitReplica() {
	Eventually(p.Nodes[0].t, "the replica of Redis has caught up", func() bool {
		master, replica := p.roles()
		return strings.Contains(master.Do("INFO", "replication"), "state=online") && strings.Contains(replica.Do("INFO", "replication"), "master_link_status:up")
	})
}

// RestartMaster stops the master cleanly, and starts it again.
func (p RedisPair) RestartMaster() {
	p.awaitReplica()
	master, _ := p.roles()
	master.Stop()
	master.args = append(master.args[:1], "--replicaof", "no", "one")
	master.Start()
}

// FailOver kills the master and destroys its files. Once the Sentinel has
// promoted the replica, the old master comes back as a replica.
func (p RedisPair) FailOver() {
	p.awaitReplica()
	old, next := p.roles()
	old.Kill()
	Must(old.t, os.RemoveAll(filepath.Join(old.Folder, "appendonlydir")))
	Eventually(old.t, "the Sentinel has failed over", func() bool {
		master, _ := p.roles()
		return master.Address == next.Address
	})
	host, port, _ := net.SplitHostPort(next.Address)
	old.args = append(old.args[:1], "--replicaof", host, port)
	old.Start()
}
