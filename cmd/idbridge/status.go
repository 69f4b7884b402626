package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) statusCommand() *cobra.Command {
	var check bool
	command := &cobra.Command{
		Use:     "status",
		Short:   "Show the health, the sources, the queue, failures and holds",
		Example: "  idbridge status\n  idbridge status --check --json",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.status(command.Context(), check) },
	}
	command.Flags().BoolVar(&check, "check", false, "exit 3 unless everything is healthy")
	return command
}

func (a *app) status(ctx context.Context, check bool) error {
	var status engine.Status
	err := a.withStore(ctx, engine.ReadOnly, func(opened *engine.Engine) (err error) {
		status, err = opened.Status(ctx)
		return err
	})
	if _, badConfig := errors.AsType[*engine.InputError](err); err != nil && (!check || badConfig || ctx.Err() != nil) {
		return err
	}
	show := func(out printer) { out.status(status) }
	// A monitor needs an answer most when the store gives none.
	if err != nil {
		status = engine.Status{Now: time.Now().UTC(), Problems: []engine.Problem{engine.StoreProblem(err)}}
		show = func(out printer) { out.health(status) }
	}
	if check && !status.Healthy {
		a.code = exitAttention
	}
	return a.print(status, show)
}

func (p printer) health(status engine.Status) {
	if status.Healthy {
		p.linef(green, "Healthy.")
		return
	}
	p.linef(red, "Not healthy:")
	for _, problem := range status.Problems {
		p.linef(red, "  %s", problem.Sentence())
		p.linef(normal, "    Cure: %s", problem.Cure)
	}
}

func seconds(count float64) string { return words.Span(time.Duration(count * float64(time.Second))) }

func (p printer) status(status engine.Status) {
	p.health(status)
	p.blank()
	for _, source := range status.Sources {
		p.linef(bold, "Source %s (%s)", source.Name, source.Type)
		if run := source.LastRun; run == nil {
			p.linef(normal, "  Last run: none")
		} else {
			p.linef(normal, "  Last run: %s; %s, %s; %d added, %d changed, %d removed", words.Moment(run.Finished),
				words.People(run.People), words.Count(run.Groups, "group", "groups"), run.Added, run.Changed, run.Removed)
		}
		if source.NextRun.After(status.Now.Add(time.Second)) {
			p.linef(normal, "  Next run: %s, under serve", words.Moment(source.NextRun))
		} else {
			p.linef(normal, "  Next run: due now, under serve")
		}
		if source.Lag != nil {
			p.linef(normal, "  Lag:      %s", seconds(*source.Lag))
		}
		if source.Error != "" {
			p.linef(red, "  Failing:  %s", source.Error)
		}
		p.blank()
	}
	queue := status.Queue
	line := fmt.Sprintf("Queue: %d urgent, %d bulk, %d being worked on, %d to be retried later", queue.Urgent, queue.Bulk, queue.Working, queue.Delayed)
	if queue.Urgent+queue.Bulk+queue.Working+queue.Delayed > 0 {
		line += "; the oldest has waited " + seconds(max(queue.OldestUrgent, queue.OldestBulk))
	}
	p.linef(normal, "%s", line)
	p.linef(normal, "Operations in flight: %d", len(status.Operations))
	listSome(p, status.Operations, func(operation engine.Operation) string {
		return fmt.Sprintf("%s %s %s", operation.Action, operation.Name(), operation.ID)
	})
	if len(status.Failures)+len(status.Holds) == 0 {
		p.linef(normal, "No failures of people or groups, and no holds.")
	}
	p.attention(status.Failures, status.Holds, false)
}
