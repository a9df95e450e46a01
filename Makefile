# Tests spend most of their time waiting for servers, so more of them run at once than there are cores.
export RUST_TEST_THREADS ?= 4

TOOLS := tests/tools.sh
TARGET := $(or $(CARGO_TARGET_DIR),target)

.PHONY: help demo test bench lint generate verify

help: ## List the targets
	@grep -hE '^[a-z0-9-]+:.*## ' $(MAKEFILE_LIST) | awk -F ':.*## ' '{printf "  make %-10s %s\n", $$1, $$2}'

demo: ## See it work, on real servers on loopback; KEEP=1 leaves them up
	cargo build --locked
	@$(TOOLS) servers,postgres $(TARGET)/debug/demo $(TARGET)/debug/outboxd $(if $(KEEP),--keep)

test: ## Run every test, against real servers; T=word runs those whose names have the word
	$(TOOLS) servers,postgres,drivers cargo test --locked --no-fail-fast -- $(T)

bench: ## Measure speed and memory beside baselines; B=word runs the scenarios whose names have the word
	cargo build --locked --release
	@$(TOOLS) servers,postgres $(TARGET)/release/bench $(TARGET)/release/outboxd $(B)

lint: ## Run rustfmt, clippy and shellcheck
	cargo fmt --all --check
	cargo clippy --locked --all-targets -- --deny warnings
	$(TOOLS) lint shellcheck .ci/run $$(git ls-files '*.sh')

generate: ## Write crds/ from the Rust types
	cargo build --locked
	$(TARGET)/debug/outboxd crds --dir crds

verify: generate ## Fail if a generated file is out of date
	@test -z "$$(git status --porcelain crds)" || { git status --short crds; echo 'run `make generate`, and commit the result'; exit 1; }
