//go:build !windows

package main

import (
	"context"

	"github.com/idbridge/idbridge/internal/yamlconfig"
)

func (*app) manageService(context.Context, string) error {
	return yamlconfig.Errorf("this command is for Windows; on Linux, install the package and use systemctl")
}
