# Each target first installs any tools that it needs and that are missing. PATH is extended because
# rustup installs cargo in ~/.cargo/bin.
export PATH := $(PATH):$(HOME)/.cargo/bin

.PHONY: run test bench lint format

# Builds the gateway and runs it with ./config.toml.
run:
	scripts/install run
	cargo build --release --locked
	target/release/seedhead serve

STORE_TESTS = api:: check:: collections:: moderation:: races:: resumable:: storage::

# Runs the Rust tests, repeats the catalog and storage tests on PostgreSQL and S3, and then runs the
# end-to-end tests, which use third-party clients against the binary. All tests run in a network
# namespace that has only loopback.
test:
	scripts/install test
	cargo test --locked --no-run
	scripts/isolated cargo test --locked --offline
	TEST_ON=postgres scripts/isolated cargo test --locked --offline --lib -- catalog:: jobs::
	TEST_ON=postgres,s3 scripts/isolated cargo test --locked --offline --test gateway -- $(STORE_TESTS)
	scripts/e2e

# Benchmarks the release binary against comparable software, such as nginx and opentracker. Keep the
# machine otherwise idle. To run one benchmark, name it: `make bench ONLY=uploads`.
bench:
	scripts/install bench
	cargo build --release --locked --bins --examples
	PYTHONPATH=e2e E2E_BINARY=target/release/seedhead scripts/isolated python3 bench/run.py $(ONLY)

lint:
	scripts/install lint
	cargo fmt --all --check
	cargo clippy --locked --all-targets -- --deny warnings
	e2e/.venv/bin/ruff format --check
	e2e/.venv/bin/ruff check
	e2e/node_modules/.bin/eslint --config e2e/eslint.config.js e2e web
	e2e/node_modules/.bin/stylelint --config e2e/stylelint.config.js 'web/**/*.css'
	e2e/node_modules/.bin/tsc --project web --checkJs
	e2e/.venv/bin/hadolint Dockerfile
	e2e/.venv/bin/check-jsonschema --builtin-schema vendor.compose-spec deploy/compose.yaml deploy/cluster/compose.yaml
	luacheck --quiet --globals wrk init request done -- bench
	shellcheck .ci/run scripts/*

format:
	scripts/install lint
	cargo fmt --all
	e2e/.venv/bin/ruff format
