package diagnose

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

// writebackSwitch compares the pool's switch with ours.
func (r Report) writebackSwitch(ctx context.Context, opened *runner.Runner) {
	const subject = "the vendor's agent"
	const turnOn = "have support enable the preview, and switch enable_password_writeback on in the pool's synchronization settings"
	on, known, err := opened.Cloud.WritesPasswordsBack(ctx)
	switch ours := opened.WritesBack(); {
	case on && ours:
		r.pass("writeback", "is switched on in the pool")
		for _, source := range opened.Sources {
			if source.Writer == nil {
				r(Finding{Warning, "writeback", "source " + source.Name + " has none, so those whose password it gives cannot change theirs in the cloud", ""})
			}
		}
	case on:
		r(Finding{Warning, subject, "password writeback is switched on, and no source has writeback, so users may be unable to change their passwords",
			"add writeback to a source, or switch it off in the pool's synchronization settings"})
	case ours && err != nil:
		r(Finding{Warning, "writeback", fmt.Sprintf("the pool's switch cannot be read, so it is tried anyway: %v", err), turnOn})
	case ours && known:
		r(Finding{Warning, "writeback", "is switched off in the pool, so no password reaches the directory", turnOn})
	case ours:
		r(Finding{Warning, "writeback", "is not switched on, as the pool has no synchronization settings, but it is tried anyway", turnOn})
	case r.asked(subject, "the state of password writeback", err):
		r.pass(subject, "password writeback is off")
	}
}

// writer tests the account that writes on the first of some people whose password may be written.
func (c sourceCheck) writer(ctx context.Context, people []connectors.Ref) {
	if c.Writeback.Bind.User == c.Bind.User && c.Writeback.Bind.CertFile == c.Bind.CertFile {
		c.warn("writeback uses the account that reads", "give it one of its own in writeback.bind")
	}
	for _, person := range people {
		target, err := c.Writer.Open(ctx, person)
		if err != nil {
			c.fail(c.subject, fmt.Errorf("writeback: %w", err), "check writeback.bind")
			return
		}
		missing, err := target.MissingRights(ctx)
		target.Close()
		lacks := fmt.Sprintf("the account for writeback lacks rights on %s: %s", person.DN, strings.Join(missing, ", "))
		switch _, refused := errors.AsType[*connectors.WriteError](err); {
		case target.Denied != "":
			continue
		case refused:
			c.fail(c.subject, fmt.Errorf("writeback: %w", err), "")
		case err != nil:
			c.warn(fmt.Sprintf("the rights for writeback cannot be tested: %v", err), "try a change on a test user")
		case slices.Equal(missing, []string{"write sambaNTPassword"}):
			c.warn(lacks, "grant that, or the old password goes on working wherever the NT hash is used")
		case len(missing) > 0:
			c.Report(Finding{Failure, c.subject, lacks, "grant them as the guide to writeback shows"})
		default:
			c.pass(c.subject, "the account for writeback signs in, and may set the password of %s, which was left alone", person.DN)
		}
		return
	}
	c.warn("the rights for writeback cannot be tested, as nobody was found whose password may be written", "check users")
}
