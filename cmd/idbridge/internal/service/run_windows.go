package service

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/svc"
)

// Windows is the service manager, as a daemon that it has started sees it.
type Windows struct {
	reloads chan string
	ready   chan struct{}
	serve   func(context.Context, Windows) (exitCode int)
}

// Run returns once the service has stopped.
func Run(serve func(context.Context, Windows) (exitCode int)) error {
	err := svc.Run(name, Windows{make(chan string, 1), make(chan struct{}, 1), serve})
	if errors.Is(err, windows.ERROR_FAILED_SERVICE_CONTROLLER_CONNECT) {
		return errors.New(`only Windows itself runs this; use "idbridge service start" or "idbridge serve"`)
	}
	return err
}

// Execute implements svc.Handler.
func (w Windows) Execute(_ []string, requests <-chan svc.ChangeRequest, statuses chan<- svc.Status) (ownCode bool, code uint32) {
	const badConfiguration = 2
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	ended := make(chan int, 1)
	go func() { ended <- w.serve(ctx, w) }()
	status := svc.Status{State: svc.StartPending, WaitHint: uint32(patience.Milliseconds())}
	// A daemon waits for a store that is down, and must be stoppable meanwhile.
	waited := time.After(patience / 3)
	for {
		statuses <- status
		var serves bool
		select {
		case <-w.ready:
			serves = true
		case <-waited:
			serves = true
		case request := <-requests:
			if request.Cmd == svc.Stop || request.Cmd == svc.Shutdown {
				status = svc.Status{State: svc.StopPending, WaitHint: uint32(patience.Milliseconds())}
				stop()
			} else if request.Cmd == svc.ParamChange && len(w.reloads) == 0 {
				w.reloads <- "the service manager"
			}
		case exitCode := <-ended:
			// Windows restarts a service that ends without a word. That would not cure a mistake in the configuration.
			if ctx.Err() == nil && exitCode != badConfiguration {
				os.Exit(1) //nolint:gocritic // nothing deferred matters any more
			}
			return exitCode != 0, uint32(exitCode) //nolint:gosec // from 0 to 2
		}
		if serves && ctx.Err() == nil {
			status = svc.Status{State: svc.Running, Accepts: svc.AcceptStop | svc.AcceptShutdown | svc.AcceptParamChange}
		}
	}
}

// Reloads gives an element for each "idbridge service reload".
func (w Windows) Reloads() <-chan string { return w.reloads }

// Ready says that the daemon serves.
func (w Windows) Ready() {
	select {
	case w.ready <- struct{}{}:
	default:
	}
}

// Reloading is no state that Windows knows.
func (Windows) Reloading() {}

// Stopping has been said by Execute.
func (Windows) Stopping() {}

// Alive ends a daemon that is stuck, so that Windows restarts it.
func (Windows) Alive(stuck error) {
	if stuck != nil {
		os.Exit(1)
	}
}
