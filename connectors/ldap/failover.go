package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/idbridge/idbridge/connectors"
)

// open returns a session of the caller's own.
func (s *Source) open(ctx context.Context) (*session, error) {
	if s.options.File != "" {
		return openExport(ctx, s.options)
	}
	inUse, _ := s.serverInUse()
	var errs []error
	if inUse != "" {
		opened, err := s.openAt(ctx, inUse)
		if err == nil {
			return opened, nil
		}
		if errs = append(errs, err); endsFailover(ctx, err) {
			return nil, unreachableError{err}
		}
	}
	urls, err := s.candidates(ctx)
	opened, failures := s.openFirst(ctx, slices.DeleteFunc(urls, func(url string) bool { return url == inUse }))
	if err = errors.Join(append(errs, err, failures)...); opened == nil {
		return nil, unreachableError{err}
	}
	if err != nil {
		s.options.Log.Warn("failed over to another server", "url", opened.server.url, "error", err)
	}
	s.use(opened)
	return opened, nil
}

// endsFailover is true for a refused password: trying it on every controller would lock the account out.
func endsFailover(ctx context.Context, err error) bool { return ctx.Err() != nil || isRefusedBind(err) }

// openFirst returns the first server that answers, or nil, and why earlier ones did not.
// A read-only controller is the last resort: it has no hashes, but still tells who is disabled.
func (s *Source) openFirst(ctx context.Context, urls []string) (chosen *session, failures error) {
	for _, url := range urls {
		opened, err := s.openAt(ctx, url)
		switch failures = errors.Join(failures, err); {
		case err != nil && endsFailover(ctx, err):
			return chosen, failures
		case err != nil:
		case !s.avoids(opened):
			if chosen != nil {
				chosen.close()
			}
			return opened, failures
		case chosen == nil:
			chosen = opened
		default:
			opened.close()
		}
	}
	return chosen, failures
}

func (s *Source) avoids(opened *session) bool {
	return opened.readOnly && (s.options.Passwords || s.options.Discover != "")
}

func (s *Source) openAt(ctx context.Context, url string) (*session, error) {
	opened, err := openServer(ctx, s.options, url, s.pause)
	if err == nil {
		if err = s.learnSpellings(ctx, opened); err != nil {
			opened.close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	return opened, nil
}

// unreachableError has the words of its cause, and matches connectors.ErrUnreachable.
type unreachableError struct{ error }

func (e unreachableError) Unwrap() []error { return []error{e.error, connectors.ErrUnreachable} }

func (s *Source) serverInUse() (url string, avoided bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.inUse, s.readOnly
}

func (s *Source) use(opened *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inUse, s.readOnly = opened.server.url, s.avoids(opened)
}

// current reports whether a session is still open, and on the server in use.
func (s *Source) current(opened *session) bool {
	inUse, _ := s.serverInUse()
	return opened.server == nil || opened.server.alive() && opened.server.url == inUse
}

// FailBack moves to a better server than the one in use, if one answers and has caught up: an
// earlier one of the list, or a writable controller in place of a read-only one. That server's
// position is reported to the context's request, and then hasCaughtUp decides.
func (s *Source) FailBack(ctx context.Context, hasCaughtUp func() bool) {
	inUse, readOnly := s.serverInUse()
	if inUse == "" || s.options.Discover != "" && !readOnly {
		return
	}
	urls, _ := s.candidates(ctx) // with none, there is nowhere to go
	if index := slices.Index(urls, inUse); index >= 0 && !readOnly {
		urls = urls[:index]
	}
	opened, _ := s.openFirst(ctx, urls) // that they are down has been logged
	if opened == nil {
		return
	}
	defer opened.close()
	if !s.avoids(opened) && opened.checkBases(ctx) == nil && opened.reportPosition(ctx) == nil && hasCaughtUp() {
		s.options.Log.Info("went back to a server that has caught up", "url", opened.server.url)
		s.use(opened)
	}
}

// CheckAccount binds once more to the server in use, so that a caller who signs in to it
// by another protocol learns of a refusal, and of its cause, without adding to the failures.
func (s *Source) CheckAccount(ctx context.Context) error {
	inUse, _ := s.serverInUse()
	connection, err := dial(ctx, s.options, inUse, s.pause)
	if err == nil {
		connection.close()
	}
	if isRefusedBind(err) {
		return err
	}
	return nil // any other fault is LDAP's alone
}

// candidates returns the URLs to try, the best first. If DNS fails, they are those that it last gave.
func (s *Source) candidates(ctx context.Context) ([]string, error) {
	if s.options.Discover == "" {
		return slices.Clone(s.options.URLs), nil
	}
	urls, err := discover(ctx, s.options)
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(urls) > 0 {
		s.discovered = urls
	}
	return slices.Clone(s.discovered), err
}

// discover lists a domain's controllers by their SRV records (MS-ADTS 6.3.2). It may give both URLs and an error.
func discover(ctx context.Context, options Options) (urls []string, err error) {
	if options.Site != "" {
		if urls, err = lookUpControllers(ctx, options, options.Site+"._sites."); err != nil {
			err = fmt.Errorf("%w; check site", err)
		}
	}
	others, domainErr := lookUpControllers(ctx, options, "")
	if domainErr != nil {
		err = fmt.Errorf("%w; check discover, and that this machine asks the domain's DNS servers", domainErr)
	}
	for _, url := range others {
		if !slices.Contains(urls, url) {
			urls = append(urls, url)
		}
	}
	return urls, err
}

func lookUpControllers(ctx context.Context, options Options, site string) (urls []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, min(options.Timeout, probeTimeout))
	defer cancel()
	domain := strings.ToLower(strings.TrimSuffix(options.Discover, "."))
	name := "_ldap._tcp." + site + "dc._msdcs." + domain
	_, records, err := cmp.Or(options.Resolver, net.DefaultResolver).LookupSRV(ctx, "", "", name+".")
	// Not by chance, as weights are meant: every run and every replica is to choose the same controller.
	slices.SortFunc(records, func(a, b *net.SRV) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(b.Weight, a.Weight), cmp.Compare(a.Target, b.Target))
	})
	// Anybody who can answer for DNS can name a host of their own, with a certificate that the system trusts.
	anyHost := options.Seal || options.TLS != nil && options.TLS.RootCAs != nil
	for _, record := range records {
		switch host := strings.ToLower(strings.TrimSuffix(record.Target, ".")); {
		case host == "":
		case anyHost || strings.HasSuffix(host, "."+domain):
			urls = append(urls, "ldap://"+strings.TrimSuffix(net.JoinHostPort(host, strconv.Itoa(int(record.Port))), ":389"))
		default:
			err = fmt.Errorf("%s is outside that domain, and so is used only with ca_file or bind.seal", host)
		}
	}
	if len(urls) == 0 {
		return nil, errors.Join(fmt.Errorf("DNS lists no controller under %s", name), err)
	}
	return urls, nil
}
