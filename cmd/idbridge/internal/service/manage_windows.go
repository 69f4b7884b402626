package service

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/svc"
	"golang.org/x/sys/windows/svc/mgr"

	"github.com/idbridge/idbridge/internal/backoff"
)

const (
	name = "idbridge"
	// patience is for a start or a stop. A stop lets the calls that are under way finish.
	patience = time.Minute
)

func explain(err error) error {
	switch {
	case errors.Is(err, windows.ERROR_ACCESS_DENIED):
		return fmt.Errorf("%w; run this as an administrator", err)
	case errors.Is(err, windows.ERROR_SERVICE_DOES_NOT_EXIST):
		return errors.New(`the service is not installed; run "idbridge service install"`)
	case errors.Is(err, windows.ERROR_SERVICE_EXISTS):
		return errors.New(`the service is already installed; run "idbridge service uninstall" first`)
	}
	return err
}

func withManager(body func(*mgr.Mgr) error) error {
	manager, err := mgr.Connect()
	if err != nil {
		return explain(err)
	}
	defer func() { _ = manager.Disconnect() }()
	return explain(body(manager))
}

func withService(body func(*mgr.Service) error) error {
	return withManager(func(manager *mgr.Mgr) error {
		installed, err := manager.OpenService(name)
		if err != nil {
			return err
		}
		defer func() { _ = installed.Close() }()
		return body(installed)
	})
}

// Install registers a command line, to start with Windows and again after each failure.
func Install(binary string, args []string) error {
	return withManager(func(manager *mgr.Mgr) error {
		installed, err := manager.CreateService(name, binary, mgr.Config{
			DisplayName: name, Description: "Keeps a Yandex Identity Hub user pool in step with your directories", StartType: mgr.StartAutomatic,
		}, args...)
		if err != nil {
			return err
		}
		defer func() { _ = installed.Close() }()
		restart := mgr.RecoveryAction{Type: mgr.ServiceRestart, Delay: 5 * time.Second}
		// Windows repeats the last action for every further failure.
		if err := installed.SetRecoveryActions([]mgr.RecoveryAction{restart, restart, restart}, uint32((24 * time.Hour).Seconds())); err != nil {
			return errors.Join(fmt.Errorf("have the service restart on failure: %w", err), installed.Delete())
		}
		return nil
	})
}

// Uninstall stops the service, and removes it. Its files stay.
func Uninstall(ctx context.Context) error {
	if err := Stop(ctx); err != nil {
		return err
	}
	return withService((*mgr.Service).Delete)
}

// Start returns once the daemon serves.
func Start(ctx context.Context) error {
	return withService(func(installed *mgr.Service) error {
		if err := installed.Start(); err != nil && !errors.Is(err, windows.ERROR_SERVICE_ALREADY_RUNNING) {
			return fmt.Errorf("the service did not start, and its log may say why: %w", err)
		}
		return await(ctx, installed, svc.Running)
	})
}

// Stop returns once the daemon has ended.
func Stop(ctx context.Context) error {
	return withService(func(installed *mgr.Service) error {
		if status, err := installed.Query(); err != nil || status.State == svc.Stopped {
			return err
		}
		if _, err := installed.Control(svc.Stop); err != nil {
			return err
		}
		return await(ctx, installed, svc.Stopped)
	})
}

// Reload asks the daemon to read its configuration again.
func Reload(context.Context) error {
	return withService(func(installed *mgr.Service) error {
		_, err := installed.Control(svc.ParamChange)
		return err
	})
}

func await(ctx context.Context, installed *mgr.Service, want svc.State) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		status, err := installed.Query()
		if err != nil || status.State == want {
			return err
		}
		if status.State == svc.Stopped {
			return errors.New("the service has stopped again; logs\\idbridge.log beside its configuration says why")
		}
		if err := backoff.Sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
	return fmt.Errorf("the service has not done so within %s; its log may say why", patience)
}
