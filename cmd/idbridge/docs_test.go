package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

func readPage(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	testbed.Must(t, err)
	return string(text)
}

func TestTheRussianPagesHaveTheSameCommands(t *testing.T) {
	commands := func(path string) []string {
		text := regexp.MustCompile(`(?m) +# .*$`).ReplaceAllString(readPage(t, path), "")
		return regexp.MustCompile("(?s)```(sh|text)\n.*?```").FindAllString(text, -1)
	}
	for _, page := range []string{"../../README", "../../docs/getting-started"} {
		testbed.Equal(t, "the commands of "+page, commands(page+".ru.md"), commands(page+".md"))
		testbed.Contains(t, strings.Join(commands(page+".md"), ""), "idbridge check")
		testbed.Contains(t, readPage(t, page+".md"), "("+filepath.Base(page)+".ru.md)")
		testbed.Contains(t, readPage(t, page+".ru.md"), "("+filepath.Base(page)+".md)")
	}
}

func TestEveryLinkOfTheManualLeadsSomewhere(t *testing.T) {
	pages, err := filepath.Glob("../../docs/*.md")
	testbed.Must(t, err)
	for _, page := range append(pages, "../../README.md", "../../README.ru.md") {
		for _, link := range regexp.MustCompile(`]\(([\w./-]*)(?:#([\w-]+))?\)`).FindAllStringSubmatch(readPage(t, page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			anchors := []string{""}
			for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(readPage(t, target), -1) {
				anchors = append(anchors, strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
			}
			if !slices.Contains(anchors, link[2]) {
				t.Errorf("%s: %s has no heading for #%s", page, target, link[2])
			}
		}
	}
}
