package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/words"
)

var errFull = errors.New("it is full, and takes no changes; raise its maxmemory, and idbridge carries on by itself")

// isFull goes by the text, which is also what a script's error has somewhere in it.
func isFull(err error) bool {
	return err != nil && strings.Contains(err.Error(), "OOM command not allowed")
}

// modeOf returns standalone, cluster or sentinel. Valkey has its own name for it.
func modeOf(info *redis.InfoCmd) string {
	if info.Item("Cluster", "cluster_enabled") == "1" {
		return "cluster"
	}
	return cmp.Or(info.Item("Server", "server_mode"), info.Item("Server", "redis_mode"))
}

// Writable implements store.Store.
func (s *Store) Writable(ctx context.Context) error {
	info := s.client.InfoMap(ctx)
	mode, role := modeOf(info), info.Item("Replication", "role")
	if _, refused := errors.AsType[redis.Error](info.Err()); refused {
		// Any user may ask for this much.
		hello := redis.NewMapStringInterfaceCmd(ctx, "HELLO")
		_ = s.client.Process(ctx, hello)
		mode, role = fmt.Sprint(hello.Val()["mode"]), fmt.Sprint(hello.Val()["role"])
	} else if info.Err() != nil {
		return s.wrap(info.Err())
	}
	number := func(section, name string) int {
		value, _ := strconv.Atoi(info.Item(section, name))
		return value
	}
	replicas, limit := number("Replication", "connected_slaves"), number("Memory", "maxmemory")
	switch {
	case mode == "cluster":
		return s.wrap(&store.UnfitError{Cause: "it is a node of a Redis Cluster, which idbridge cannot use", Cure: "use a server without sharding, with Sentinel for failover"})
	case mode == "sentinel":
		return s.wrap(&store.UnfitError{Cause: "it is a Sentinel", Cure: "set store.sentinel.master"})
	case role == "slave" || role == "replica":
		return s.wrap(&store.UnfitError{Cause: "it is a read-only replica", Cure: "name the master in store.url, or set store.sentinel", MayPass: s.bySentinel})
	case info.Err() == nil && replicas < s.waitReplicas:
		return s.wrap(&store.UnfitError{
			Cause: fmt.Sprintf("it has %s, and store.wait_replicas asks for %d", words.Count(replicas, "replica", "replicas"), s.waitReplicas),
			Cure:  "start the missing replicas, or lower store.wait_replicas", MayPass: true,
		})
	// INFO has this only while that setting is in use.
	case info.Item("Replication", "min_slaves_good_slaves") == "0":
		return s.wrap(&store.UnfitError{
			Cause: "it takes no changes, as its min-replicas-to-write asks for a replica and it has none", Cure: "start the replica, or lower that setting", MayPass: true,
		})
	case limit > 0 && number("Memory", "used_memory")-number("Memory", "mem_not_counted_for_evict") > limit && !strings.HasPrefix(info.Item("Memory", "maxmemory_policy"), "allkeys"):
		return s.wrap(errFull)
	}
	return nil
}

// Warnings implements store.Store. It asks INFO, since managed servers often refuse CONFIG.
func (s *Store) Warnings(ctx context.Context) (warnings []string, err error) {
	info := s.client.InfoMap(ctx)
	if _, refused := errors.AsType[redis.Error](info.Err()); refused {
		return []string{"Redis does not say whether it keeps an append-only file or may evict keys; allow its user the INFO command"}, nil
	}
	if info.Err() != nil {
		return nil, s.wrap(info.Err())
	}
	const stake = ", and what SCIM providers have pushed lives only there; set "
	if info.Item("Persistence", "aof_enabled") != "1" {
		warnings = append(warnings, "Redis has no append-only file, so a restart loses data"+stake+"appendonly yes")
	}
	if policy := info.Item("Memory", "maxmemory_policy"); strings.HasPrefix(policy, "allkeys") {
		warnings = append(warnings, "Redis may evict keys ("+policy+")"+stake+"maxmemory-policy noeviction")
	}
	return warnings, nil
}
