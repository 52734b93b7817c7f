PYTHON ?= python3
BIN := .venv/bin
TORCH := $(shell grep '^torch==' constraints.txt)

.PHONY: run test lint test-lowest install docs benchmark paper leaderboard examples

run: .venv/installed
	$(BIN)/python train.py --algo ppo
	$(BIN)/python evaluate.py

# The bytecode serves the tests' many processes where PYTHONDONTWRITEBYTECODE is set.
test: install
	$(BIN)/python -m compileall -q rismec_env baselines agents rismec_cli
	PYTHONPATH=tests/startup $(MAKE) -j 2 lint $(addprefix warm-up-,oracle antennas queues networks)
	$(BIN)/pytest -n 2 --dist worksteal

# Compiles the kernels once, so that the test workers share the cache.
warm-up-%: install
	$(BIN)/python -m tests.warm_up $*

lint: install
	$(BIN)/mkdocs build --site-dir build/site
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/with-docs
	$(BIN)/mkdocs build --site-dir build/site

# The oldest version of each required dependency that pyproject.toml allows. The extras stay at their newest.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest -n 2

install: .venv/with-dev

benchmark: .venv/with-benchmark
	$(BIN)/python -m benchmarks

paper: .venv/installed
	$(BIN)/rismec paper --out results/paper

leaderboard: .venv/installed
	$(BIN)/python -m benchmarks.learning
	$(BIN)/python -m benchmarks.model_scores

# Other RL libraries pin their own dependencies, so they get environments of their own.
examples: .venv-examples/installed .venv-rllib/installed
	.venv-examples/bin/python examples/with_stable_baselines3.py
	.venv-examples/bin/python examples/with_queues.py
	.venv-examples/bin/python examples/with_pettingzoo.py
	.venv-examples/bin/python examples/with_tianshou.py
	.venv-examples/bin/python examples/with_torchrl.py
	.venv-rllib/bin/python examples/with_rllib.py
	.venv-examples/bin/python -m rl_zoo3.train --algo ppo --env RisMecAny-v0 --gym-packages rismec_env \
		--conf-file agents.zoo --eval-freq -1 --seed 0 --log-folder build/zoo
	.venv-examples/bin/rismec evaluate "$$(ls -dt build/zoo/ppo/* | head -1)" --allow-pickle --baselines rule \
		--draws 2000 --seed 1
	.venv-examples/bin/python examples/own_channel_model.py
	PATH="$(CURDIR)/.venv-examples/bin:$$PATH" octave --no-gui examples/round_trip.m
	PATH="$(CURDIR)/.venv-examples/bin:$$PATH" jupyter execute examples/tutorial.ipynb

# pip would write the bytecode on one core, and for the libraries' tests too. Like pip, go on if a file does not compile.
define install_into_venv
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --no-compile -c constraints.txt -e "$1"
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib || true
	touch .venv/installed $@
endef

# Only what training and scoring need.
.venv/installed: pyproject.toml constraints.txt
	$(call install_into_venv,.)

# Adds one of pyproject.toml's extras.
.venv/with-%: pyproject.toml constraints.txt
	$(call install_into_venv,.[$*])

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install -c .venv-lowest/lowest.txt -e ".[dev]"
	touch $@

.venv-%/installed: pyproject.toml examples/requirements-%.txt
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install $(TORCH) -e . -r examples/requirements-$*.txt
	touch $@
