"""Train and score on each model, into runs/models, and print the docs' tables. Finished runs are reused."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tabulate import tabulate

from agents import load_agent
from baselines import score_policy
from baselines.scoring.methods import MODEL_BASELINES
from benchmarks.suite_tasks import servable
from rismec_env import Scenario
from rismec_env.models import MODELS
from rismec_env.propagation.sources import stream

FOLDER = Path("runs/models")
SHIPPED = list(MODELS)[1:]
MODEL_DRAWS = 30  # `multistart` takes about a second for each
BASELINE_DRAWS = 15  # and so does each baseline
BRIEF_STEPS = 160_000  # a step takes PPO about as long as it takes `gradient`
SEEDS = range(3)


def trained(algo: str, name: str, scenario: Scenario, seed: int = 0, steps: int | None = None) -> tuple[Path, float]:
    """The run, and the processor minutes of its command, which other work on the machine hardly changes."""
    run = FOLDER / f"{algo}-{name}-{seed}"
    minutes = FOLDER / f"{run.name}.minutes"
    if not minutes.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        scenario.save(file := FOLDER / f"{run.name}.toml")
        flags = f"--algo {algo} --env RisMecModel-v0 --scenario {file} --seed {seed} --out {run} --resume"
        flags += f" --steps {steps}" if steps else ""
        before = sum(os.times()[2:4])
        subprocess.run([sys.executable, "train.py", *flags.split()], check=True, stdout=sys.stderr)
        minutes.write_text(f"{(sum(os.times()[2:4]) - before) / 60:.1f}")
    return run, float(minutes.read_text())


def _learned(row: dict[str, Any]) -> str:
    return f"{100 * row['untrained_score']:.1f} → {100 * row['score']:.1f}"


def _by_gradient(name: str, scenario: Scenario, draws: int) -> list[str]:
    run, minutes = trained("gradient", name, scenario)
    agent = load_agent(run)
    score = score_policy(agent, scenario, baselines=[], draws=draws, seed=0).methods["policy"]
    baselines = ["multistart"]
    timed = score_policy(agent, scenario, baselines=baselines, draws=MODEL_DRAWS, seed=0, refine=True, jobs=1).methods
    refined = timed["policy + refined"]
    share = refined["seconds"] / timed["multistart"]["seconds"]
    row = [name, _learned(score), f"{minutes}", _learned(refined), f"{share:.2f}"]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def _gradient_table(rows: list[list[str]]) -> str:
    return tabulate(rows, ["scenario", "score", "minutes", "refined", "its time"], "github", disable_numparse=True)


def papers_networks() -> dict[str, Scenario]:
    """The default network, and five of the family on which the oracle can serve most draws."""
    rng = stream("validation", 1, 29)
    networks = [Scenario()]
    while len(networks) < 6:
        if fields := servable(rng, int(rng.integers(2, 9)), int(8 * 16 ** rng.random()), {}):
            networks.append(Scenario(**fields))
    names = ["paper", *(f"K{network.num_devices}-N{network.num_elements}" for network in networks[1:])]
    return dict(zip(names, networks, strict=True))


def papers_model() -> Iterator[str]:
    yield _gradient_table([_by_gradient(name, network, 1000) for name, network in papers_networks().items()])


def shipped_models() -> Iterator[str]:
    yield _gradient_table([_by_gradient(name, Scenario.load(name), MODEL_DRAWS) for name in SHIPPED])


def baselines() -> Iterator[str]:
    rows = []
    for name in (*SHIPPED, "star-ris-server"):
        scenario = Scenario.load(name)
        agent = load_agent(trained("ppo", name, scenario, steps=BRIEF_STEPS)[0])
        methods = score_policy(agent, scenario, baselines=list(MODEL_BASELINES), draws=BASELINE_DRAWS, seed=0).methods
        scores = [f"{100 * methods[baseline]['score']:.1f}" for baseline in MODEL_BASELINES]
        rows.append([name, f"{methods['multistart']['value'] / 1e6:.4g}", *scores, _learned(methods["policy"])])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    yield tabulate(rows, ["scenario", "Mbit/J", *MODEL_BASELINES, "PPO"], "github", disable_numparse=True)


def against_ppo() -> Iterator[str]:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for algo, colour in (("gradient", "C0"), ("ppo", "C1")):
        for seed in SEEDS:
            run, minutes = trained(algo, "brief", Scenario(), seed, BRIEF_STEPS)
            curve = np.genfromtxt(run / "learning_curve.csv", delimiter=",", names=True)
            times = minutes * curve["steps"] / curve["steps"][-1]
            axes.plot(times, 100 * curve["score"], colour, linewidth=1, label=None if seed else algo)
            score = score_policy(load_agent(run), baselines=[], draws=1000, seed=0).methods["policy"]
            yield f"{algo}, seed {seed}: {_learned(score)} in {minutes} minutes"
    axes.set(xlabel="processor minutes", ylabel="validation score (% of the oracle)", ylim=(0, 100))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig("docs/gradient.png", dpi=120)


SECTIONS = {job.__name__: job for job in (papers_model, shipped_models, baselines, against_ppo)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        print(f"## {section}", *SECTIONS[section](), sep="\n\n", end="\n\n", flush=True)
