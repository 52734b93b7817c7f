"""Fixtures that skip slow work which a test is not about."""

import threading
from pathlib import Path

import pytest


@pytest.fixture
def blank_plots(monkeypatch):
    """Figures are built and their files are written, but nothing is drawn into them."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).write_bytes(b"blank"))


@pytest.fixture
def few_validation_draws(monkeypatch):
    monkeypatch.setattr("agents.envs.VALIDATION_FRAMES", 12)
    monkeypatch.setattr("agents.session.CURVE_POINTS", 1)


@pytest.fixture
def seeds_in_this_process(monkeypatch):
    """A process for each seed would spend seconds on importing torch."""
    turn = threading.Lock()  # the seeds share torch's generator

    def train(seed, sources, options):
        with turn:
            seed.result = seed.job.train(options)

    monkeypatch.setattr("agents.seed_groups._Seed.train", train)
