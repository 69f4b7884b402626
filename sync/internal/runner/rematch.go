package runner

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/moves"
	"github.com/idbridge/idbridge/sync/internal/survey"
)

// Rematch reads a source, and links its new ids to the accounts of ids that have gone. The work that follows is left in the queue.
func (r *Runner) Rematch(ctx context.Context, actor string, request moves.Request, progress Progress) (summary moves.Summary, err error) {
	if err := r.vetRematch(request); err != nil {
		return summary, err
	}
	if progress == nil {
		progress = func(string, int, int) {}
	}
	if err := r.Prepare(ctx); err != nil {
		return summary, err
	}
	err = r.Exclusively(ctx, func(ctx context.Context, locked store.Store) error {
		pool, err := r.Cloud.Pool(ctx)
		if err != nil {
			return err
		}
		warnings, err := r.readForRematch(ctx, locked, request, progress)
		if err != nil {
			return err
		}
		err = survey.List(ctx, survey.Options{
			Rows: locked, Cloud: r.Cloud, Pool: pool, Policies: r.Policies, Join: r.Config.Join.By != "",
			Progress: func(users int) { progress("listing the pool", users, 0) },
		})
		if err != nil {
			return err
		}
		source, err := moves.Load(ctx, locked, r.Policies, request.Source)
		if err != nil {
			return err
		}
		summary, err = source.Rematch(ctx, r.Cloud, pool.GetId(), request, func() error {
			return r.Act(ctx, actor, "rematch", "source "+request.Source, describeRematch(request))
		})
		summary.Warnings = append(summary.Warnings, warnings...)
		return err
	})
	return summary, err
}

func (r *Runner) vetRematch(request moves.Request) error {
	names := []string{request.Source}
	switch {
	case !slices.Contains(moves.Fields(), request.By):
		return yamlconfig.Errorf("--by is %q; give one of %v", request.By, moves.Fields())
	case request.From == request.Source:
		return yamlconfig.Errorf("--from names the source that is being retired; leave it out when the same source has new ids")
	case request.From != "":
		names = append(names, request.From)
	}
	_, err := r.Select(names)
	if _, known := r.Policies[request.Source]; known && err != nil {
		return yamlconfig.Errorf("%v; a source that has left the configuration needs no --from", err)
	}
	return err
}

func describeRematch(request moves.Request) string {
	detail := "by " + string(request.By)
	if request.From != "" {
		detail += ", from source " + request.From
	}
	if len(request.Only) > 0 {
		detail += ", only " + strings.Join(request.Only, ", ")
	}
	return detail
}

// readForRematch also reads each directory that has never had a complete run, whose people would look like orphans.
func (r *Runner) readForRematch(ctx context.Context, locked store.Store, request moves.Request, progress Progress) (warnings []string, err error) {
	started, err := locked.Now(ctx)
	if err != nil {
		return nil, err
	}
	for _, source := range r.Sources {
		history, err := ledger.Histories.One(ctx, locked, source.Name)
		if err != nil {
			return nil, err
		}
		needed := source.Name == request.Source || source.Directory != nil && history.Value.LastComplete.Started.IsZero()
		if !needed && source.Name != request.From {
			continue
		}
		report, err := r.read(ctx, locked, source, started, progress)
		if err != nil {
			return nil, err
		}
		read := newResult()
		read.addRead(source.Name, report)
		warnings = append(warnings, read.Warnings...)
		if cause := read.Sources[0].Cause; cause != nil && needed {
			return nil, fmt.Errorf("nobody was paired, as the read of source %s is incomplete: %w", source.Name, cause)
		} else if cause != nil {
			warnings = append(warnings, fmt.Sprintf("source %s could not be read, so what it last said counts: %v", source.Name, cause))
		}
	}
	return warnings, nil
}
