//go:build e2e

package daemon_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

var screenshots = flag.String("screenshots", "", "save each page of the console in this folder")

func TestTheConsoleInChromium(t *testing.T) {
	t.Parallel()
	c := startConsole(site.NewExport(t, "sqlite", site.Crowd(40)), "")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.WindowSize(1200, 860), chromedp.WSURLReadTimeout(testbed.Patience),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, cancel := context.WithTimeout(t.Context(), 3*testbed.Patience)
	defer cancel()
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	defer cancel()
	ctx, cancel = chromedp.NewContext(ctx)
	defer cancel()
	var complaints testbed.Buffer
	testbed.Must(t, chromedp.Listen(ctx, func(event any) {
		if entry, ok := event.(*cdplog.EventEntryAdded); ok && entry.Entry.Level == "error" && !strings.Contains(entry.Entry.Text, "401") {
			_, _ = fmt.Fprintln(&complaints, entry.Entry.Text)
		}
	}))
	evaluate := func(expression string) string {
		t.Helper()
		text, err := chromedp.Run(ctx, chromedp.Evaluate[string]("String("+expression+")"))
		testbed.Must(t, err)
		return text
	}
	// enter presses Enter, and checks the page that follows in light and in dark.
	enter := func(name string, parts ...string) {
		t.Helper()
		_, err := chromedp.RunResponse(ctx, chromedp.KeyEvent(kb.Enter))
		testbed.Must(t, err)
		testbed.Contains(t, evaluate("document.body.innerText"), parts...)
		testbed.Equal(t, "markup has become elements", evaluate("document.querySelectorAll('main b, main img').length"), "0")
		for scheme, background := range map[string]string{"light": "rgb(244, 246, 250)", "dark": "rgb(15, 19, 27)"} {
			_, err := chromedp.Call(ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
			testbed.Must(t, err)
			testbed.Equal(t, "background", evaluate("getComputedStyle(document.body).backgroundColor"), background)
			if *screenshots != "" {
				image, err := chromedp.Run(ctx, chromedp.FullScreenshot(100))
				testbed.Must(t, err)
				testbed.WriteFile(t, *screenshots, name+"-"+scheme+".png", string(image))
			}
		}
	}
	tabTo := func(label string) {
		t.Helper()
		for presses := 0; !strings.HasPrefix(evaluate("document.activeElement.ariaLabel || document.activeElement.innerText"), label); presses++ {
			if testbed.Must(t, chromedp.Do(ctx, chromedp.KeyEvent(kb.Tab))); presses == 60 {
				t.Fatalf("the Tab key never reaches %q", label)
			}
		}
	}

	testbed.Must(t, chromedp.Do(ctx, chromedp.Navigate(c.admin.URL)))
	testbed.Must(t, chromedp.Do(ctx, chromedp.SendKeys("#token", adminToken)))
	enter("overview", "changes in the last 24 hours", "Needs attention", "the guard holds 7 changes")
	tabTo("Runs")
	enter("runs", "Complete")
	tabTo("Failures")
	enter("failures", "u01@example.com", "set adopt: true")
	tabTo("Retry all")
	enter("retried", "queued again")
	tabTo("Find a person")
	testbed.Must(t, chromedp.Do(ctx, chromedp.KeyEvent("u0")))
	enter("search", markup)
	tabTo("u00@example.com")
	enter("explain", markup, "Can sign in as u00@example.com", "sales")
	tabTo("Sync this person")
	enter("synced", "has been requested")
	tabTo("Holds")
	enter("holds", "the removal of 7 people", "u39@example.com")
	tabTo("Approve 7 changes")
	enter("approved", "Nothing is held")
	c.AwaitStatus(idp.User_SUSPENDED, "u39")
	tabTo("Audit log")
	enter("audit", "127.0.0.1 in the console", "approve")
	tabTo("Sign out")
	_, err := chromedp.RunResponse(ctx, chromedp.KeyEvent(kb.Enter))
	testbed.Must(t, err)
	testbed.Contains(t, evaluate("document.title"), "Sign in")
	testbed.Equal(t, "the browser's complaints", complaints.String(), "")
}
