package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// version can be set with -ldflags "-X main.version=...".
var version string

type build struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func (b build) String() string {
	return strings.TrimSpace(fmt.Sprintf("idbridge %s %s %s %s", b.Version, b.Go, b.Platform, b.Commit))
}

func readBuild() build {
	found := build{Version: version, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok {
		found.Version = cmp.Or(found.Version, strings.Trim(info.Main.Version, "()"))
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				found.Commit = setting.Value
			}
		}
	}
	found.Version = cmp.Or(found.Version, "devel")
	return found
}

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print build information",
		Example: "  idbridge version --json",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			found := readBuild()
			if a.json {
				return a.printJSON(found)
			}
			_, err := fmt.Fprintln(a.stdout, found)
			return err
		},
	}
}
