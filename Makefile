# Cluster tests wait for their turns themselves, each on a thread.
export RUST_TEST_THREADS = 16
CARGO_TEST = cargo test --release --workspace --locked

.PHONY: build demo test check lint simulate fuzz test-postgres test-mysql test-redis test-long test-history test-broken test-upgrade test-isolated test-compose test-apps latency bench bench-placement bench-apps

build:
	scripts/install-packages build
	cargo build --release --workspace --locked

ENGINE = postgres
demo:
	scripts/install-packages $(ENGINE)
	$(MAKE) build
	exec "$${CARGO_TARGET_DIR:-target}/release/rowhome" demo --engine $(ENGINE)

test:
	scripts/install-packages test
	$(MAKE) build
	$(CARGO_TEST)
	ROWHOME="$${CARGO_TARGET_DIR:-target}/release/rowhome" target/venv/bin/python -B -m unittest discover -s tests/deploy

# The edit loop: all that needs no server.
check: lint
	$(CARGO_TEST) --lib --bins --test protocol

lint:
	scripts/install-packages test
	cargo fmt --all --check
	cargo clippy --release --workspace --all-targets --locked -- -D warnings
	shellcheck .ci/run scripts/*
	cd adapters/redis/src/lua && for parts in "chores.lua upkeep.lua" "timed.lua chores.lua wide.lua script.lua"; do cat deadlines.lua $$parts | luacheck --config $(CURDIR)/.luacheckrc - || exit; done
	luacheck adapters/redis/src/lua/sample.lua
	target/venv/bin/ruff check --no-cache tests/apps tests/clients tests/deploy
	target/venv/bin/ruff format --no-cache --check tests/apps tests/clients tests/deploy
	/usr/bin/tsc --noEmit --allowJs --checkJs --strict --target es2020 sidecar/src/admin/status.js
	NODE_PATH=/usr/share/nodejs /usr/bin/eslint --format unix sidecar/src/admin/status.js
	javac -Xlint:all -Werror -d target/java tests/clients/*.java

# SEEDS is a count, or a range such as 54..55.
SEEDS = 10000
simulate:
	scripts/install-packages build
	ROWHOME_SEEDS=$(SEEDS) cargo test --profile bench --locked -p rowhome-simulator --test protocol the_invariants_hold -- --nocapture

# One engine's cluster tests, on the distribution's server. With VERSION, on that one from conda-forge.
fetched = $(if $(VERSION),bin=$$(scripts/fetch-server $(1) $(VERSION)) && $(2))

# The builds of another VERSION lack the SQL linter.
test-postgres:
	scripts/install-packages test
	$(MAKE) build
	$(call fetched,postgresql,PG_BIN=$$bin) $(CARGO_TEST) --test cluster -- --skip mysql --skip redis $(if $(VERSION),--skip passes_its_linter)

# VERSION is one of MySQL's. MYSQLD may name a server of your own. The stored logs are those of the distribution's MariaDB.
test-mysql:
	scripts/install-packages test
	$(MAKE) build
	$(call fetched,mysql-server,MYSQLD=$$bin/mysqld) $(CARGO_TEST) --test cluster -- mysql $(if $(VERSION)$(MYSQLD),--skip formats::)

# VERSION is one of Valkey's. REDIS_SERVER may name a server of your own.
test-redis:
	scripts/install-packages test
	$(MAKE) build
	$(call fetched,valkey-server,REDIS_SERVER=$$bin/valkey-server) $(CARGO_TEST) --test cluster -- redis

# The tests that have a size, at full size.
test-long:
	scripts/install-packages test
	$(MAKE) build
	ROWHOME_LONG=1 $(CARGO_TEST) --test cluster -- --nocapture large:: largest_rows differential:: migrations:: overload:: extremes

test-history:
	scripts/install-packages test
	$(MAKE) build
	ROWHOME_LONG=1 $(CARGO_TEST) --test cluster -- --nocapture history::

# From the last release, region by region, on each engine or on ENGINES="mysql redis". RELEASED may name its binary.
test-upgrade:
	scripts/install-packages postgres mysql redis
	$(MAKE) build
	released=$(or $(RELEASED),$$(scripts/build-released)) && ROWHOME_RELEASED=$$released $(CARGO_TEST) --test cluster -- --ignored --nocapture $(addprefix upgrade::,$(or $(ENGINES),''))

test-broken:
	scripts/install-packages postgres
	$(MAKE) build
	scripts/break-on-purpose

# The tests that mount a small disk or need an address that is not loopback. Run it as root.
test-isolated:
	scripts/install-packages test isolated
	$(MAKE) build
	scripts/isolate $(CARGO_TEST) --offline --test cluster -- --ignored isolated::

apps = $(strip $(foreach engine,postgres mysql redis,$(addprefix $(1)::$(engine)::,$(ONLY))))

# Real applications, one at a time. ONLY names some of them.
test-apps:
	scripts/install-apps
	$(MAKE) build
	for file in tests/apps/*.php; do php -l $$file || exit; done
	$(CARGO_TEST) --test cluster -- --include-ignored --nocapture --test-threads 1 --skip measured:: $(or $(call apps,apps),apps::)

# The image and the compose files, on stand-ins for the base images. It needs Docker, and root.
test-compose:
	scripts/test-compose

# ONLY names some of its experiments, or systems. It rewrites their tables in docs/performance.md.
bench:
	scripts/install-packages postgres mysql redis bench
	$(MAKE) build
	cargo bench --workspace --locked --profile release --bench peers -- $(ONLY)

# ONLY names some of its experiments.
bench-placement:
	scripts/install-packages postgres mysql
	$(MAKE) build
	cargo bench --workspace --locked --bench placement -- $(ONLY)

# The rows of the table in docs/applications.md. ONLY names some applications.
bench-apps:
	scripts/install-apps
	$(MAKE) build
	$(CARGO_TEST) --test cluster -- --ignored --nocapture --test-threads 1 $(or $(call apps,measured),apps::measured::)

# For each target.
SECONDS = 60
fuzz:
	scripts/install-packages build
	scripts/fuzz $(SECONDS)

latency:
	scripts/install-packages postgres mysql
	$(MAKE) build
	cargo bench --workspace --locked --bench latency
