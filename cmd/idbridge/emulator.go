package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/textfile"
)

type emulatorRequest struct {
	emulator.Options
	listen, inspect, keyFile, tlsCert, tlsKey string
}

func (a *app) emulatorCommand() *cobra.Command {
	var request emulatorRequest
	command := &cobra.Command{
		Use:     "emulator",
		Short:   "Run a local stand-in for Identity Hub, with its state in memory",
		Example: "  idbridge emulator --userpool-id ek0example --inspect 127.0.0.1:7444",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.emulate(command.Context(), request) },
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&request.listen, "listen", "127.0.0.1:7443", "the gRPC `ADDRESS`")
	flags.StringVar(&request.inspect, "inspect", "", "serve GET /users, GET /groups, GET /calls, POST /sign-in and POST /change-password, with no authentication, on this `ADDRESS`")
	flags.StringVar(&request.PoolID, "userpool-id", "ek0example", "the pool's id")
	flags.StringSliceVar(&request.Domains, "domain", []string{"example.com"}, "the pool's domains")
	flags.StringVar(&request.Token, "token", "emulator", "a static token to accept; empty for none")
	flags.StringVar(&request.keyFile, "key-file", "", "issue tokens for the service account key in this `FILE`, which is made if it is missing")
	flags.StringVar(&request.tlsCert, "tls-cert", "", "serve TLS with this certificate `FILE`")
	flags.StringVar(&request.tlsKey, "tls-key", "", "the certificate's key `FILE`")
	addBehaviourFlags(flags, &request.Behaviour)
	return command
}

func addBehaviourFlags(flags *pflag.FlagSet, b *emulator.Behaviour) {
	flags.DurationVar(&b.Latency, "latency", 0, "delay every call")
	flags.Float64Var(&b.Rate, "rate", 0, "refuse calls beyond so many a second")
	flags.IntVar(&b.Quota, "quota", 0, "the most users that the pool may have")
	flags.BoolVar(&b.QuotaWithoutDetail, "quota-without-detail", false, "leave the QuotaFailure detail out of that refusal")
	flags.IntVar(&b.LoseReplyEvery, "lose-reply-every", 0, "make every `N`th change, but lose its reply")
	flags.BoolVar(&b.DenyWrites, "deny-writes", false, "answer PERMISSION_DENIED to every change")
	flags.DurationVar(&b.TokenLifetime, "token-lifetime", 12*time.Hour, "how long issued tokens last")
	flags.DurationVar(&b.OperationDelay, "operation-delay", 0, "finish operations late; with 0 they come back done")
	flags.IntVar(&b.HiddenPolls, "hidden-polls", 0, "answer NOT_FOUND to an operation's first `N` polls")
	flags.DurationVar(&b.OperationLifetime, "operation-lifetime", 0, "forget operations after this long")
	flags.IntVar(&b.PollInterval, "poll-interval", 0, "ask for so many `SECONDS` between polls")
	flags.BoolVar(&b.RefuseInOperation, "refuse-in-operation", false, "put refusals inside the operation, not on the call")
	flags.DurationVar(&b.KeyLifetime, "key-lifetime", 0, "forget idempotency keys after this long")
	flags.BoolVar(&b.RerunFailed, "rerun-failed", false, "run a failed operation's key afresh, and do not replay the failure")
	flags.DurationVar(&b.ListLag, "list-lag", 0, "hide changes from List for this long")
	flags.BoolVar(&b.ShortPages, "short-pages", false, "list in small pages, the first of them empty")
	flags.BoolVar(&b.CaseSensitive, "case-sensitive", false, "let two logins differ by case alone")
	flags.BoolVar(&b.LowerCaseLogins, "lower-case-logins", false, "store logins in lower case")
	flags.BoolVar(&b.LengthInBytes, "length-in-bytes", false, "count limits in bytes, not characters")
	flags.BoolVar(&b.RepeatIsError, "repeat-is-error", false, "refuse a repeated Suspend or Reactivate")
	flags.BoolVar(&b.SelfServicePasswords, "allow-edit-self-password", false, "show the pool as one whose users may change their own passwords")
	flags.BoolVar(&b.AnyDomain, "any-domain", false, "accept logins outside the pool's domains")
	flags.BoolVar(&b.DuplicateExternalIDs, "duplicate-external-ids", false, "let two users share an external id")
	flags.BoolVar(&b.LowerCaseHex, "lower-case-hex", false, "at sign-in, expect NT hashes in lower case")
	flags.BoolVar(&b.UntaggedHashes, "untagged-hashes", false, "at sign-in, expect other hashes without their {SCHEME}")
	flags.IntVar(&b.GroupQuota, "group-quota", 0, "the most groups that the organization may have")
	flags.IntVar(&b.MemberQuota, "member-quota", 0, "the most members that a group may have")
	flags.BoolVar(&b.HideSuspendedMembers, "hide-suspended-members", false, "leave suspended users out of ListMembers")
	flags.BoolVar(&b.StrictMembers, "strict-members", false, "refuse to add a present member, or to remove an absent one")
	flags.BoolVar(&b.PartialBatches, "partial-batches", false, "keep the deltas that came before a refused one")
	flags.BoolVar(&b.ListHidesExternal, "list-hides-external", false, "leave external groups out of the organization's List")
	flags.BoolVar(&b.DenyGroups, "deny-groups", false, "answer PERMISSION_DENIED to every call about groups")
	flags.BoolVar(&b.AgentRunning, "agent-running", false, "show an open session of the vendor's agent")
	flags.BoolVar(&b.Writeback, "writeback", false, "switch password writeback on")
	flags.BoolVar(&b.HideSettings, "hide-settings", false, "refuse to show that switch")
	flags.DurationVar(&b.WritebackDeadline, "writeback-deadline", time.Minute, "how long a password change waits for its commit")
	flags.BoolVar(&b.RedeliverAll, "redeliver-all", false, "give every new stream all password changes that there have been")
	flags.BoolVar(&b.ZeroIsNow, "zero-is-now", false, "give a stream with offset 0 no earlier changes")
	flags.BoolVar(&b.LatestStreamOnly, "latest-stream-only", false, "give password changes only to the stream that was opened last")
	flags.BoolVar(&b.RepeatCommitApplies, "repeat-commit-applies", false, "have a second commit set its password again, and not be refused")
	flags.IntVar(&b.MinPasswordLength, "min-password-length", 8, "the pool's policy for passwords that are not hashes")
	flags.IntVar(&b.PasswordLifetimeDays, "password-lifetime", 0, "at sign-in, refuse passwords older than so many `DAYS`")
}

func (a *app) emulate(ctx context.Context, request emulatorRequest) error {
	running, err := startEmulator(ctx, request)
	if err != nil {
		return err
	}
	if a.json {
		err = a.printJSON(running)
	} else {
		out := newPrinter(a.stdout)
		out.linef(normal, "Emulating user pool %s on %s", request.PoolID, running.Address)
		if running.Inspector != "" {
			out.linef(normal, "Its users are at %s/users", running.Inspector)
		}
		err = out.flush()
	}
	return errors.Join(err, running.servers.Wait())
}

// runningEmulator serves until the context that started it ends.
type runningEmulator struct {
	Address   string `json:"address"`
	Inspector string `json:"inspector,omitempty"`
	hub       *emulator.Emulator
	servers   *errgroup.Group
}

func startEmulator(ctx context.Context, request emulatorRequest) (runningEmulator, error) {
	running := runningEmulator{hub: emulator.New(request.Options)}
	running.servers, ctx = errgroup.WithContext(ctx)
	if request.keyFile != "" {
		if err := trustKeyFile(running.hub, request.keyFile); err != nil {
			return running, err
		}
	}
	var options []grpc.ServerOption
	if request.tlsCert != "" || request.tlsKey != "" {
		transport, err := credentials.NewServerTLSFromFile(request.tlsCert, request.tlsKey)
		if err != nil {
			return running, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		options = append(options, grpc.Creds(transport))
	}
	serve := func(address string, accept func(net.Listener) error, stop func()) (string, error) {
		listener, err := (&net.ListenConfig{}).Listen(ctx, "tcp", address)
		if err != nil {
			return "", err
		}
		context.AfterFunc(ctx, stop)
		running.servers.Go(func() error {
			if err := accept(listener); ctx.Err() == nil {
				return err
			}
			return nil
		})
		return listener.Addr().String(), nil
	}

	var err error
	server := running.hub.Server(options...)
	running.Address, err = serve(request.listen, server.Serve, server.Stop)
	if err != nil || request.inspect == "" {
		return running, err
	}
	inspector := &http.Server{Handler: running.hub.Inspector(), ReadHeaderTimeout: 10 * time.Second}
	address, err := serve(request.inspect, inspector.Serve, func() { _ = inspector.Close() })
	running.Inspector = "http://" + address
	return running, err
}

func trustKeyFile(hub *emulator.Emulator, path string) error {
	text, err := textfile.Read(path)
	content := []byte(text)
	if errors.Is(err, fs.ErrNotExist) {
		if content, err = emulator.NewKeyFile(); err == nil {
			err = os.WriteFile(path, content, 0o600)
		}
	}
	if err != nil {
		return err
	}
	return hub.TrustKey(content)
}
