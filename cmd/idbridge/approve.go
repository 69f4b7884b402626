package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

const queuedNote = "The next sync applies this, or a running daemon does now."

func (a *app) approveCommand() *cobra.Command {
	var all bool
	var only []string
	command := &cobra.Command{
		Use:     "approve {HOLD... [--only WHO] | --all}",
		Short:   "Release changes that the guard holds",
		Example: "  idbridge approve removal-3f9a1c07b2d4\n  idbridge approve removal-3f9a1c07b2d4 --only ann@example.com",
		Args: func(_ *cobra.Command, ids []string) error {
			if all == (len(ids) > 0) {
				return errors.New(`name the holds to release, or give --all; "idbridge status" lists them`)
			}
			return nil
		},
		RunE: func(command *cobra.Command, ids []string) error {
			approved, err := a.answer(command.Context(), engine.Answer{Approve: true, Holds: ids, Only: only})
			if err != nil {
				return err
			}
			return a.print(struct {
				Approved []engine.Hold `json:"approved"`
			}{approved}, func(out printer) { out.answered("Approved", approved, queuedNote) })
		},
	}
	command.Flags().BoolVar(&all, "all", false, "release every hold")
	addOnlyFlag(command, &only)
	command.MarkFlagsMutuallyExclusive("all", "only")
	return command
}

func addOnlyFlag(command *cobra.Command, only *[]string) {
	command.Flags().StringArrayVar(only, "only", nil, "answer only for `WHO`: a login, an email, an id or a group's name; can be repeated")
}

// answer approves or rejects holds, and returns the parts of them that it has answered.
func (a *app) answer(ctx context.Context, answer engine.Answer) (answered []engine.Hold, err error) {
	err = a.withStore(ctx, engine.ReadWrite, func(opened *engine.Engine) error {
		answered, err = opened.Answer(ctx, actor(), answer)
		return err
	})
	if errors.Is(err, engine.ErrNoHold) || errors.Is(err, engine.ErrNotOnePerson) {
		return nil, yamlconfig.Errorf("%v", err)
	}
	return answered, err
}

func (p printer) answered(verb string, answered []engine.Hold, note string) {
	for _, hold := range answered {
		p.linef(normal, "%s %s: %s.", verb, hold.ID, hold.Describe())
	}
	if len(answered) == 0 {
		note = "Nothing is held."
	}
	p.linef(normal, "%s", note)
}
