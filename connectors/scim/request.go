package scim

import (
	"cmp"
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// query is the parameters of a request, from its URL or from the body of a search.
type query struct {
	// Filter is nil when there is none. An empty one is an error, never everybody.
	Filter                         *string
	Attributes, ExcludedAttributes pathList
	StartIndex, Count              *number
}

// pathList is a list of paths, or one text with commas between them.
type pathList []string

func (l *pathList) add(text string) {
	for path := range strings.SplitSeq(text, ",") {
		if path = strings.TrimSpace(path); path != "" {
			*l = append(*l, path)
		}
	}
}

func (l *pathList) UnmarshalJSON(raw []byte) error {
	texts := []string{""}
	if json.Unmarshal(raw, &texts[0]) != nil {
		if err := json.Unmarshal(raw, &texts); err != nil {
			return err
		}
	}
	for _, text := range texts {
		l.add(text)
	}
	return nil
}

// number is an integer that may be in quotes. One that is too large counts as the largest.
type number int

func (n *number) UnmarshalJSON(raw []byte) error {
	parsed, err := strconv.ParseInt(strings.Trim(string(raw), `"`), 10, 32)
	if *n = number(parsed); errors.Is(err, strconv.ErrRange) {
		return nil
	}
	return err
}

// page returns how many results to skip, and how many to give.
func (q query) page() (offset, limit int) {
	limit = maxResults
	if q.StartIndex != nil {
		offset = min(max(int(*q.StartIndex), 1), math.MaxInt32-maxResults) - 1
	}
	if q.Count != nil {
		limit = min(max(int(*q.Count), 0), maxResults)
	}
	return offset, limit
}

// parseQuery is our own because net/url drops a parameter with a ";" or a bad
// escape in it, and a dropped filter matches everybody.
func parseQuery(raw string) (parsed query, err error) {
	for pair := range strings.SplitSeq(raw, "&") {
		name, value, _ := strings.Cut(pair, "=")
		name, nameErr := url.QueryUnescape(name)
		value, valueErr := url.QueryUnescape(value)
		switch name = strings.ToLower(strings.TrimSpace(name)); {
		case name == "filter" && (valueErr != nil || parsed.Filter != nil):
			return parsed, badRequest(invalidFilter, "the filter is given twice, or has a bad %% escape")
		case nameErr != nil || valueErr != nil:
			return parsed, badRequest(invalidValue, "the query has a bad %% escape")
		case name == "filter":
			parsed.Filter = &value
		case name == "attributes":
			parsed.Attributes.add(value)
		case name == "excludedattributes":
			parsed.ExcludedAttributes.add(value)
		case name == "startindex" && value != "":
			parsed.StartIndex = new(number)
			err = parsed.StartIndex.UnmarshalJSON([]byte(value))
		case name == "count" && value != "":
			parsed.Count = new(number)
			err = parsed.Count.UnmarshalJSON([]byte(value))
		}
		if err != nil {
			return parsed, badRequest(invalidValue, "startIndex and count must be whole numbers")
		}
	}
	return parsed, nil
}

// namesVersion reports whether a header such as If-Match lists a resource's version.
func namesVersion(header []string, of record) bool {
	bare := func(tag string) string { return strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`) }
	for tag := range strings.SplitSeq(strings.Join(header, ","), ",") {
		if bare(tag) == "*" || bare(tag) == bare(version(of)) {
			return true
		}
	}
	return false
}

func (e *exchange) checkIfMatch(current record) error {
	if header := e.request.Header.Values("If-Match"); len(header) > 0 && !namesVersion(header, current) {
		return refusal(http.StatusPreconditionFailed, "the resource has changed; its version is now %s", version(current))
	}
	return nil
}

var (
	plainHost      = regexp.MustCompile(`^[\w.:\[\]-]{1,260}$`)
	plainPrefix    = regexp.MustCompile(`^(/[\w.~-]+){1,10}$`)
	forwardedHost  = regexp.MustCompile(`(?i)\bhost="?([^";,]+)`)
	forwardedProto = regexp.MustCompile(`(?i)\bproto="?(\w+)`)
)

// requestedBaseURL goes by what a proxy has forwarded. A client that forges
// those headers misleads only itself, since locations are never stored.
func requestedBaseURL(request *http.Request) string {
	first := func(name string, standard *regexp.Regexp) string {
		if found := standard.FindStringSubmatch(request.Header.Get("Forwarded")); found != nil {
			return found[1]
		}
		value, _, _ := strings.Cut(request.Header.Get(name), ",")
		return strings.TrimSpace(value)
	}
	scheme, host := strings.ToLower(first("X-Forwarded-Proto", forwardedProto)), first("X-Forwarded-Host", forwardedHost)
	if scheme != "http" && scheme != "https" {
		if scheme = "http"; request.TLS != nil {
			scheme = "https"
		}
	}
	prefix := plainPrefix.FindString(strings.TrimSuffix(request.Header.Get("X-Forwarded-Prefix"), "/"))
	return scheme + "://" + cmp.Or(plainHost.FindString(host), request.Host) + prefix + pathPrefix
}
