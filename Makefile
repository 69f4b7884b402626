# The targets need GNU make. "make test" also needs Debian, and root or sudo.

LINT_VERSION := v2.15.0
NFPM_VERSION := v2.48.0
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null | cut -c2- | grep . || echo 0.2.0)
ARCH ?= $(shell go env GOARCH)
BUILD := CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=$(VERSION)"
LINT := $(shell go env GOPATH)/bin/golangci-lint
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env env "PATH=$$PATH")
FUZZ_TIME ?= 30s
ROWS ?= .
SEED ?= 1
KILLS ?= 1000

.PHONY: build deb rpm dist test test-packages test-quick lint fuzz soak bench servers compile

build: ## bin/idbridge
	$(BUILD) -o bin/idbridge ./cmd/idbridge

deb rpm: build ## dist/*.deb, dist/*.rpm
	GOOS=linux GOARCH=$(ARCH) $(BUILD) -o dist/package/idbridge ./cmd/idbridge
	for shell in bash zsh; do bin/idbridge completion $$shell >dist/package/completion.$$shell; done
	VERSION=$(VERSION) ARCH=$(ARCH) go run github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION) \
		package --config deploy/package/nfpm.yaml --packager $@ --target dist
	rm -r dist/package

dist: ## both packages, a binary for each platform, and their checksums
	$(MAKE) --jobs 1 deb rpm
	for platform in linux-amd64 linux-arm64 windows-amd64.exe darwin-amd64 darwin-arm64; do \
		pair=$${platform%.exe}; \
		GOOS=$${pair%-*} GOARCH=$${pair#*-} $(BUILD) -o dist/idbridge-$(VERSION)-$$platform ./cmd/idbridge || exit; \
	done
	cd dist && sha256sum idbridge* >SHA256SUMS

# Installing waits for the network, so the compiler runs beside it. Most tests wait for timers, so
# several packages run at once, the longest first. The timeout is for each package, on a busy machine.
test: ## everything, against real servers
	$(MAKE) --jobs 2 servers compile
	$(SUDO) go test -count=1 -tags e2e -vet off -p 4 -parallel 3 -timeout 40m ./test/directories ./sync/internal/membership ./...

test-packages: bin/first-release.deb ## the packages under systemd, the first guide, and the Windows service under Wine
	$(SUDO) test/install-servers.sh systemd-container rpm sudo wine wine64 binutils-mingw-w64-x86-64
	$(MAKE) --jobs 1 deb rpm
	$(SUDO) env GOOS=windows go list -deps ./cmd/idbridge >/dev/null # fetches its modules, as the tests have no network
	$(SUDO) go test -count=1 -tags e2e,packages -vet off -timeout 30m ./test/packages -packages.version $(VERSION)

bin/first-release.deb: # to upgrade from
	mkdir -p bin && folder=$$(mktemp -d) && git archive ad1997e | tar -x -C "$$folder" && \
		$(MAKE) -C "$$folder" deb VERSION=0.1.0 && cp "$$folder"/dist/*.deb $@ && rm -r "$$folder"

compile:
	$(SUDO) go build -tags e2e ./...
	$(SUDO) go build -race -buildvcs=false -ldflags=-w -o /dev/null ./cmd/idbridge

test-quick: ## what needs no server
	go test ./...

lint:
	$(LINT) version 2>/dev/null | grep -qF ' $(LINT_VERSION:v%=%) ' || \
		go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	$(LINT) run ./...
	go vet -tags e2e,packages ./...
	GOOS=windows go vet ./cmd/idbridge ./cmd/idbridge/internal/service ./internal/private

fuzz: ## every fuzz target, for FUZZ_TIME each
	grep -rE --include='*_test.go' -o '^func Fuzz\w+' . | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZ_TIME) "$$(dirname "$$file")" || exit; \
	done

soak: servers ## the fault test at length, and then with a rule broken on purpose
	$(SUDO) go test -count=1 -tags e2e -v -run UnderFaults -timeout 2h ./test/replicas -faults.seed $(SEED) -faults.kills $(KILLS)
	$(SUDO) go test -count=1 -tags e2e -v -run UnderFaults -timeout 20m ./test/replicas -faults.seed $(SEED) -faults.kills 20 -faults.break

bench: servers ## the table of docs/performance.md
	$(SUDO) go test -tags e2e -run '^$$' -bench '/($(ROWS))' -benchtime 1x -timeout 2h ./test/bench -bench.profiles '$(PROFILES)'

servers:
	$(SUDO) test/install-servers.sh
