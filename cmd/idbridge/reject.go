package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) rejectCommand() *cobra.Command {
	var only []string
	command := &cobra.Command{
		Use:     "reject HOLD... [--only WHO]",
		Short:   "Refuse changes that the guard holds",
		Example: "  idbridge reject removal-3f9a1c07b2d4 --only ann@example.com",
		Args: func(_ *cobra.Command, ids []string) error {
			if len(ids) == 0 {
				return errors.New(`name the holds to refuse; "idbridge status" lists them`)
			}
			return nil
		},
		RunE: func(command *cobra.Command, ids []string) error {
			rejected, err := a.answer(command.Context(), engine.Answer{Holds: ids, Only: only})
			if err != nil {
				return err
			}
			return a.print(struct {
				Rejected []engine.Hold `json:"rejected"`
			}{rejected}, func(out printer) {
				out.answered("Rejected", rejected, "These changes are not made. Each is held again if the source says something new of its subject.")
			})
		},
	}
	addOnlyFlag(command, &only)
	return command
}
