package ldap

import "strings"

// searchLog follows what ldapsearch writes between entries, as lines or with -L as comments. It tells whether the search ended.
type searchLog struct {
	// unfinished is the line of a header or of a page that nothing has brought to an end yet, or 0.
	unfinished int
	// morePages is set when that is a page's.
	morePages bool
	// references are those to other servers.
	references []string
}

// noteLine accepts the version line, and what ldapsearch adds to its output.
func (l *searchLog) noteLine(name, value string, number int) error {
	switch name {
	case "version", "search", "control":
	case "ref":
		l.references = append(l.references, value)
	case "pagedresults":
		_, cookie, _ := strings.Cut(value, "cookie=")
		if l.unfinished, l.morePages = 0, strings.TrimSpace(cookie) != ""; l.morePages {
			l.unfinished = number
		}
	case "result":
		if code, _, _ := strings.Cut(value, " "); code != "0" {
			return damaged(number, "the search that made this export ended with result %.40s", value)
		}
		l.noteResult()
	default:
		return damaged(number, `expected "dn:" at the start of an entry`)
	}
	return nil
}

func (l *searchLog) noteResult() {
	if !l.morePages {
		l.unfinished = 0
	}
}

func (l *searchLog) noteComment(line string, number int) {
	text := strings.TrimSpace(line[1:])
	switch name, value, _ := strings.Cut(text, ":"); {
	case text == "LDAPv3" && l.unfinished == 0:
		l.unfinished = number
	case text == "search result":
		l.noteResult()
	case name == "pagedresults":
		_ = l.noteLine(name, value, number) // which cannot fail for this name
	case name == "refldap", name == "refldaps":
		l.references = append(l.references, strings.TrimPrefix(text, "ref"))
	}
}

func (l *searchLog) checkEnd() error {
	switch {
	case l.unfinished == 0:
		return nil
	case l.morePages:
		return damaged(l.unfinished, "the search that made this export had more pages, which are missing; export again, with -E pr=500/noprompt")
	}
	return damaged(l.unfinished, "the search that begins here has no result at its end, so the file is cut short; export again")
}
