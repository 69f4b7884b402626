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
	t.Run("desktop", func(t *testing.T) { doTheDaysWork(t, "desktop", 1200) })
	t.Run("phone", func(t *testing.T) { doTheDaysWork(t, "phone", 375) })
}

func doTheDaysWork(t *testing.T, device string, width int64) {
	t.Helper()
	c := startConsole(site.NewExport(t, "sqlite", site.Crowd(40)), "")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.WSURLReadTimeout(testbed.Patience),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, cancel := context.WithTimeout(t.Context(), 3*testbed.Patience)
	defer cancel()
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	defer cancel()
	ctx, cancel = chromedp.NewContext(ctx)
	defer cancel()
	var complaints testbed.Buffer
	testbed.Must(t, chromedp.Listen(ctx, func(event any) {
		if entry, ok := event.(*cdplog.EventEntryAdded); ok && entry.Entry.Level == "error" && !strings.Contains(entry.Entry.Text, "401") && !strings.HasSuffix(entry.Entry.URL, "/nowhere") {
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
		testbed.Equal(t, name+" is wider than the screen", evaluate("[...document.querySelectorAll('html, .card')].some(e => e.scrollWidth > e.clientWidth)"), "false")
		for scheme, background := range map[string]string{"light": "rgb(244, 246, 250)", "dark": "rgb(15, 19, 27)"} {
			_, err := chromedp.Call(ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
			testbed.Must(t, err)
			testbed.Equal(t, "background", evaluate("getComputedStyle(document.body).backgroundColor"), background)
			if *screenshots != "" {
				image, err := chromedp.Run(ctx, chromedp.FullScreenshot(100))
				testbed.Must(t, err)
				testbed.WriteFile(t, *screenshots, device+"-"+name+"-"+scheme+".png", string(image))
			}
		}
	}
	tabTo := func(label string) {
		t.Helper()
		for presses := 0; !strings.HasPrefix(evaluate("document.activeElement.ariaLabel || document.activeElement.name == 'who' && 'who' || document.activeElement.innerText"), label); presses++ {
			if testbed.Must(t, chromedp.Do(ctx, chromedp.KeyEvent(kb.Tab))); presses == 200 {
				t.Fatalf("the Tab key never reaches %q", label)
			}
		}
	}

	testbed.Must(t, chromedp.Do(ctx, chromedp.EmulateViewport(width, 860), chromedp.Navigate(c.admin.URL+"/runs")))
	testbed.Must(t, chromedp.Do(ctx, chromedp.SendKeys("#token", adminToken)))
	enter("runs", "Complete")
	tabTo("Overview")
	enter("overview", "changes in the last 24 hours", "Needs attention", "guard holds 7 changes")
	tabTo("Pause")
	enter("paused", "Only lock-outs are made")
	tabTo("Resume")
	enter("resumed", "Resumed")
	tabTo("Reload")
	enter("reloaded", "has read its configuration again")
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
	tabTo("sales")
	enter("group", "u00@example.com", "active")
	tabTo("Holds")
	enter("holds", "the removal of 7 people", "u39@example.com", "Why:", "since")
	tabTo("Review 7 changes")
	enter("hold", "u39@example.com")
	tabTo("Tick u38")
	testbed.Must(t, chromedp.Do(ctx, chromedp.KeyEvent(" ")))
	tabTo("Reject the ticked")
	enter("confirm", "Reject 1 change?", "u38@example.com")
	tabTo("Yes, reject")
	enter("rejected", "Rejected")
	tabTo("Review 6 changes")
	enter("rest", "u39@example.com")
	tabTo("Approve all 6")
	enter("confirm-all", "Approve 6 changes?")
	c.WantStatus(idp.User_ACTIVE, "u39")
	tabTo("Yes, approve")
	enter("approved", "Nothing is held")
	c.AwaitStatus(idp.User_SUSPENDED, "u39")
	c.AwaitEmptyQueue()
	c.WantStatus(idp.User_ACTIVE, "u38")
	tabTo("People")
	enter("people", "suspended", "1 to 40 of 40", "Export as CSV")
	tabTo("Audit log")
	enter("audit", "127.0.0.1 in the console", "approve")
	tabTo("who")
	testbed.Must(t, chromedp.Do(ctx, chromedp.KeyEvent("u39")))
	enter("history", "suspend", "approval by 127.0.0.1 in the console", "create")
	testbed.Must(t, chromedp.Do(ctx, chromedp.Navigate(c.admin.URL+"/nowhere")))
	testbed.Contains(t, evaluate("document.body.innerText"), "There is no such page")
	testbed.Must(t, chromedp.Do(ctx, chromedp.Navigate(c.admin.URL)))
	tabTo("Sign out")
	_, err := chromedp.RunResponse(ctx, chromedp.KeyEvent(kb.Enter))
	testbed.Must(t, err)
	testbed.Contains(t, evaluate("document.title"), "Sign in")
	testbed.Equal(t, "the browser's complaints", complaints.String(), "")
}
