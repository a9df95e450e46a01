# Tests spend most of their time waiting for servers, so more of them run at once than there are cores.
export RUST_TEST_THREADS ?= 4

TOOLS := tests/tools.sh
TARGET := $(or $(CARGO_TARGET_DIR),target)

IMAGE ?= localhost/outboxd
GENERATED := crds charts/outboxd/files/crds charts/outboxd/Chart.yaml deploy

.PHONY: help demo test test-databases test-upgrade record-release faults fuzz test-alerts test-package e2e bench image dist lint generate verify

help: ## List the targets
	@grep -hE '^[a-z0-9-]+:.*## ' $(MAKEFILE_LIST) | awk -F ':.*## ' '{printf "  make %-15s %s\n", $$1, $$2}'

demo: ## See it work, on real servers on loopback; KEEP=1 leaves them up
	cargo build --locked
	@$(TOOLS) servers,postgres $(TARGET)/debug/demo $(TARGET)/debug/outboxd $(if $(KEEP),--keep)

test: ## Run the tests, against real servers; T=word runs those whose names have the word
	$(TOOLS) servers,postgres,drivers,receivers,helm,lua,minio,mysql cargo test --locked --no-fail-fast -- $(T)

test-databases: ## Run the tests on PostgreSQL 14, on 18, and behind PgBouncer, which must be on PATH in 1.21 or later
	POSTGRES_VERSION=14 $(MAKE) test
	POSTGRES_VERSION=18 $(MAKE) test
	PGBOUNCER=pgbouncer $(MAKE) test

test-upgrade: ## Upgrade from the last release under load, and roll back; builds that release the first time
	cargo build --locked
	@release=$$($(TOOLS) servers tests/release/build.sh) && \
		$(TOOLS) servers,postgres $(TARGET)/debug/upgrade run "$$release" $(TARGET)/debug/outboxd

record-release: ## Write tests/release/ anew, from the release that tests/release/commit names
	cargo build --locked
	@release=$$($(TOOLS) servers tests/release/build.sh) && \
		POSTGRES_VERSION=14 $(TOOLS) servers,postgres $(TARGET)/debug/upgrade record "$$release" tests/release

faults: ## Deliver a stream of events while processes and servers fail; SEED=1 ROUNDS=3
	cargo build --locked
	@$(TOOLS) servers,postgres $(TARGET)/debug/faults $(TARGET)/debug/outboxd $(or $(SEED),1) $(or $(ROUNDS),3)

fuzz: ## Feed our parsers mutated input, and the servers hostile programs; SEED=1 SECONDS=60
	FUZZ_SEED=$(or $(SEED),1) FUZZ_SECONDS=$(or $(SECONDS),60) \
		$(TOOLS) servers,postgres cargo test --locked --bin outboxd --test it -- fuzz:: --show-output

test-alerts: ## Test the alert rules and the dashboard's queries; needs promtool on PATH
	$(TOOLS) helm tests/chart/alerts.sh

test-package: ## Install from Git and from the packaged crate, and use what `make dist` writes, outside the checkout
	$(TOOLS) helm tests/package.sh

e2e: ## Install, upgrade and uninstall in real pods; needs root and the programs of tests/e2e/run.sh
	$(TOOLS) servers,postgres,helm,node tests/e2e/run.sh $(TARGET)/e2e

image: ## Build the image; IMAGE=repository[:tag] names it, PUSH=1 pushes it
	scripts/image.sh $(IMAGE) $(if $(PUSH),push)

dist: ## Write the static programs, the chart, a krew manifest and checksums to target/dist; URL=where they will be served
	scripts/dist.sh archive $(TARGET)/dist
	$(TOOLS) helm scripts/dist.sh index $(TARGET)/dist $(or $(URL),https://example.com/outboxd) $(IMAGE)

bench: ## Measure speed and memory beside baselines; B='drain latency' runs only those scenarios
	cargo build --locked --release --bin outboxd --bin bench
	@$(TOOLS) servers,postgres,peer $(TARGET)/release/bench $(TARGET)/release/outboxd $(B)

lint: ## Run rustfmt, clippy, shellcheck, ruff, mypy, actionlint, go vet, Biome and tsc
	cargo fmt --all --check
	cargo clippy --locked --all-targets -- --deny warnings
	for feature in sign publish; do cargo clippy --locked --package outboxd --no-default-features --features $$feature -- --deny warnings || exit; done
	rustfmt --check --edition 2024 tests/e2e/receiver.rs
	clippy-driver --edition 2024 --deny warnings --emit metadata --out-dir $(TARGET)/e2e tests/e2e/receiver.rs
	$(TOOLS) lint shellcheck .ci/run $$(git ls-files '*.sh')
	$(TOOLS) lint ruff check --no-cache --line-length 120 tests examples
	$(TOOLS) lint mypy --strict --ignore-missing-imports --allow-subclassing-any --cache-dir $(TARGET)/mypy --exclude tests examples/apps/django
	$(TOOLS) lint actionlint
	$(TOOLS) receivers sh -c 'test -z "$$(gofmt -l tests)" && CGO_ENABLED=0 go vet tests/servers/server.go'
	$(TOOLS) weblint biome ci --error-on-warnings
	$(TOOLS) weblint tsc --project jsconfig.json

generate: ## Write crds/ from the Rust types, the chart's CRDs from those, and deploy/ from the chart
	cargo build --locked
	$(TARGET)/debug/outboxd crds --dir crds
	$(TOOLS) helm scripts/generate.sh

verify: generate ## Fail if a generated file is out of date
	@test -z "$$(git status --porcelain $(GENERATED))" || { git status --short $(GENERATED); echo 'run `make generate`, and commit the result'; exit 1; }
