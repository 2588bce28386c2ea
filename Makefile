# Each target first gets the tools that it lacks into .tools/. `make help` lists the targets.

# Going through env makes old versions of make honour the PATH below.
SHELL := /usr/bin/env sh
export PATH := $(CURDIR)/.tools/rust/bin:$(CURDIR)/.tools/bin:$(PATH):$(HOME)/.cargo/bin

# conda-forge's Rust would link against its own, older C library.
export CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_LINKER ?= cc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER ?= cc

WASM := wasm32-unknown-unknown
PYTHON := .tools/python/bin/python
SERVICES := wasm-tests/services
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)

# The cargo profile of dist/postern.
CLI_PROFILE ?= release

.PHONY: build module cli demo-program demo dist quick schemas images stack stack-down help
.PHONY: test lint test-unit test-wasm32 test-envoy test-kong test-stack test-oldest-envoy test-packages deny
.PHONY: bench stress fuzz rust envoy python wasm-bindgen cargo-deny oras nginx wrk opa
.NOTPARALLEL:

build: module cli ## Write dist/postern.wasm and dist/postern

module: rust
	cargo build --locked --package postern-filter --target $(WASM) --profile wasm
	@mkdir -p dist
	install -m 644 $(TARGET_DIR)/$(WASM)/wasm/postern_filter.wasm dist/postern.wasm

# A release build carries the module, and would compile it again if it were not given this one.
cli: module
	POSTERN_MODULE=$(abspath $(TARGET_DIR)/$(WASM)/wasm/postern_filter.wasm) \
	cargo build --locked --package postern-cli --profile $(CLI_PROFILE)
	@mkdir -p dist
	install $(TARGET_DIR)/$(CLI_PROFILE:dev=debug)/postern dist/postern

demo-program: rust
	cargo build --locked --package postern-demo
	@mkdir -p dist
	install $(TARGET_DIR)/debug/postern-demo dist/postern-demo

demo: CLI_PROFILE = dev
demo: build demo-program envoy ## Tour a guarded hub; HUB, POLICY, ISSUER and AUDIENCE name your own
	@dist/postern-demo run --envoy "$${ENVOY:-envoy}"

images: CLI_PROFILE = dev
images: build demo-program
	scripts/stack.sh images

stack: images ## Start the same in Docker, on policies/
	@scripts/stack.sh up

stack-down: ## Remove those containers
	@scripts/stack.sh down --volumes

schemas: CLI_PROFILE = dev
schemas: cli ## Write schemas/ anew from the types
	for kind in configuration test deephub orchestra webtsm stellio ishare; do \
	dist/postern schema $$kind >schemas/$$kind.json; done

dist: build ## Add an OCI image, the crates and checksums to dist/
	scripts/dist.sh

quick: rust ## Write dist/quick.wasm, a slower module that builds faster
	cargo build --locked --package postern-filter --target $(WASM) --profile wasm-quick
	@mkdir -p dist
	install -m 644 $(TARGET_DIR)/$(WASM)/wasm-quick/postern_filter.wasm dist/quick.wasm

test: lint test-unit test-wasm32 test-envoy test-kong ## Run the lints and the tests
	@if docker info >/dev/null 2>&1; then $(MAKE) test-stack; else echo "skipped the stack: no Docker engine answers"; fi

lint: rust python ## Check formatting, and run clippy, ruff and mypy
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --package postern-filter --target $(WASM) -- -D warnings
	$(PYTHON) -m ruff format --check $(SERVICES)
	$(PYTHON) -m ruff check $(SERVICES)
	$(PYTHON) -m mypy --config-file $(SERVICES)/pyproject.toml $(SERVICES)

test-unit: rust ## Run the unit and property tests
	cargo test --locked --workspace --exclude postern-wasm-tests --exclude postern-kong-tests

test-wasm32: rust wasm-bindgen ## Run the engine's tests on wasm32, in Node.js
	CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_RUNNER=wasm-bindgen-test-runner \
	cargo test --locked --package postern-engine --lib --target $(WASM)

test-envoy test-kong: CLI_PROFILE = dev
test-envoy: build demo-program envoy nginx python ## Test the module on Envoy; ONLY=text picks tests by name
	cargo test --locked --package postern-wasm-tests -- $(ONLY)

test-kong: build ## Test the module on a strict stand-in for Kong, and on the nginx in POSTERN_NGINX
	cargo test --locked --package postern-kong-tests -- $(ONLY)

test-stack: export OFFLINE = 1
test-stack: images ## Test the Docker stack, on images made from local files
	cargo test --locked --package postern-wasm-tests --test stack -- --ignored

test-oldest-envoy: ## Test the module on the oldest Envoy that the manual promises
	ENVOY= ENVOY_VERSION=1.36.2 $(MAKE) test-envoy

test-packages: dist envoy oras ## Test the release files, and both ways to install the CLI
	cargo test --locked --package postern-wasm-tests --test packages -- --ignored

# Both hold thousands of sockets.
RUN_UNDER_LOAD := ulimit -n 32768 2>/dev/null || ulimit -n "$$(ulimit -H -n)"; \
	CHART=dist/performance.svg cargo run --locked --quiet --release --package postern-bench --bin

bench: build envoy nginx wrk opa ## Measure speed and memory; ONLY=name picks suites
	$(RUN_UNDER_LOAD) bench -- $(ONLY)

stress: CLI_PROFILE = dev
stress: build envoy nginx ## Run a million requests, each limit and each hostile caller; ONLY=soak, limits or callers
	$(RUN_UNDER_LOAD) stress -- $(ONLY)

fuzz: rust ## Fuzz each parser for FUZZ_SECONDS, 600 by default; ONLY=name picks targets
	scripts/fuzz.sh $(ONLY)

deny: rust cargo-deny ## Check the licences and sources of all dependencies
	cargo deny --locked check licenses sources

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1|/p' Makefile | awk -F '|' '{ printf "make %-18s %s\n", $$1, $$2 }'

rust envoy python wasm-bindgen cargo-deny oras nginx wrk opa:
	@scripts/setup.sh $@
