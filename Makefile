# The targets need GNU make. "make test" also needs Debian, and root or sudo.

LINT_VERSION := v2.15.0
LINT := $(shell go env GOPATH)/bin/golangci-lint
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env env "PATH=$$PATH")
FUZZ_TIME ?= 30s
SEED ?= 1
KILLS ?= 200

.PHONY: build test test-quick lint fuzz soak measure servers

build: ## bin/idbridge
	CGO_ENABLED=0 go build -trimpath -o bin/idbridge ./cmd/idbridge

test: servers ## everything, against real servers
	$(SUDO) go test -count=1 -tags e2e -parallel 4 -timeout 14m ./...

test-quick: ## what needs no server
	go test ./...

lint:
	$(LINT) version 2>/dev/null | grep -qF ' $(LINT_VERSION:v%=%) ' || \
		go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	$(LINT) run ./...
	go vet -tags e2e ./...

fuzz: ## every fuzz target, for FUZZ_TIME each
	grep -rE --include='*_test.go' -o '^func Fuzz\w+' . | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZ_TIME) "$$(dirname "$$file")" || exit; \
	done

soak: servers ## the fault test at length, and then with a rule broken on purpose
	$(SUDO) go test -count=1 -tags e2e -v -run UnderFaults -timeout 2h ./test -faults.seed $(SEED) -faults.kills $(KILLS)
	$(SUDO) go test -count=1 -tags e2e -v -run UnderFaults -timeout 20m ./test -faults.seed $(SEED) -faults.kills 20 -faults.break

measure: servers ## the figures of docs/performance.md
	$(SUDO) go test -tags e2e -run '^$$' -bench . -benchtime 1x -timeout 30m ./test

servers:
	$(SUDO) test/install-servers.sh
