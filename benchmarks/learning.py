"""Train every agent of the docs into runs/leaderboard, and print the docs' tables. Finished runs are reused."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from agents import load_agent
from baselines import Report, score_policy, score_suite
from baselines.scoring.reports.tables import shown_duration
from benchmarks.suite_tasks import ANTENNAS, NAMED, servable
from rismec_env import Scenario
from rismec_env.propagation.sources import stream

FOLDER = Path("runs/leaderboard")
DRAWS = 2000
SEED = 0
IDS = ("RisMec-v0", "RisMecSteered-v0", "RisMecRaw-v0", "RisMecPhases-v0")
ERRORS = (0.01, 0.05, 0.1)
MAIN = {
    "best": "--algo group --steps 20000000 --hp feasible_bonus=1",
    **{
        f"{algo}-{seed}": f"--algo {algo} --seed {seed} --policy absolute"
        for algo in ("ppo", "sac", "td3")
        for seed in range(3)
    },
    "a2c": "--algo a2c",
    "ddpg": "--algo ddpg",
}
NETWORKS = {name: f"--policy {name}" for name in ("mlp", "absolute", "relative")}
ENCODINGS = {f"{policy}-{env}": f"--env {env} --policy {policy}" for env in IDS for policy in ("mlp", "absolute")}
EXTENSIONS = {
    **{f"ppo-csi-{error}": f"--set csi_error={error}" for error in ERRORS},
    "ppo-2-bit": "--set phase_bits=2 --policy absolute",
    "ppo-2-bit-levels": "--set phase_bits=2 --env RisMecDiscretePhases-v0",
    "group-battery": "--algo group --env RisMecBattery-v0",
    "ppo-battery": "--env RisMecBattery-v0",
}
OWN_NETWORKS = [*NAMED, *(f"random-{number}" for number in range(1, 5)), "antennas-4-4-2"]
RUNS = (
    NETWORKS
    | MAIN
    | ENCODINGS
    | EXTENSIONS
    | {f"ppo-{name}": f"--scenario {FOLDER / name}.toml" for name in OWN_NETWORKS}
)


def scored(runs: Sequence[str], baselines: Sequence[str], scenario: Scenario | None = None, **options: Any) -> Report:
    for name in runs:
        if not (FOLDER / name / "learning_curve.png").exists():
            command = [sys.executable, "train.py", *RUNS[name].split(), "--out", str(FOLDER / name), "--resume"]
            subprocess.run(command, check=True, stdout=sys.stderr)
    policies = {name: load_agent(FOLDER / name, scenario).as_policy() for name in runs}
    options.setdefault("draws", DRAWS)
    return score_policy(policies, scenario, baselines=baselines, seed=SEED, **options)


def _score(row: dict[str, Any]) -> str:
    return f"{100 * row['score']:.1f} ± {100 * row['score_ci']:.1f}"


def _untrained(row: dict[str, Any]) -> str:
    return "" if row["untrained_score"] is None else f"{100 * row['untrained_score']:.1f}"


def _with_untrained(row: dict[str, Any]) -> str:
    return f"{_untrained(row)} → {_score(row)}" if _untrained(row) else _score(row)


def table(report: Report) -> str:
    objective = report.goal.definition
    rows = []
    for name, row in sorted(report.methods.items(), key=lambda item: -item[1]["value"]):
        agent = load_agent(FOLDER / name) if name in RUNS else None
        budget = f"{agent.steps / 1e6:.1f}M steps, {agent.training_seconds / 60:.1f} min" if agent else ""
        value = f"{row['value'] / objective.unit:.3f} ± {row['value_ci'] / objective.unit:.3f}"
        label = f"{name} ({row['failures']} failed)" if row["failures"] else name
        outages = f"{100 * row['outage_rate']:.1f}"
        rows.append([label, value, _score(row), _untrained(row), outages, budget, shown_duration(row["seconds"])])
    header = ("method", objective.label, "score (%)", "untrained (%)", "outage (%)", "training", "per decision")
    return tabulate(rows, header, "github", disable_numparse=True)


def networks() -> Iterator[str]:
    """PPO's three networks on the standard draws, as in the README."""
    yield table(scored(list(NETWORKS), ["rule", "focus", "algorithm2"], draws=None))


def leaderboard() -> Iterator[str]:
    report = scored(
        list(MAIN),
        ["focus", "algorithm2-fast", "random-phases", "no-ris", "no-ris-backscatter-local", "no-ris-backscatter"],
    )
    yield table(report)
    means = {
        algo: np.mean([report.methods[f"{algo}-{seed}"]["score"] for seed in range(3)])
        for algo in ("ppo", "sac", "td3")
    }
    yield "Means of three seeds: " + ", ".join(f"{algo} {mean:.1%}" for algo, mean in means.items())


def suite() -> Iterator[str]:
    policies = {f"pretrained:{name}": load_agent(f"pretrained:{name}") for name in ("general", "best")}
    yield score_suite(policies, solved_allocation=True).table("markdown")


def own_networks() -> Iterator[str]:
    """Default PPO, trained from scratch on each network."""
    rng = stream("validation", 1, 2)
    drawn = list(NAMED.values())
    rows = []
    while len(drawn) < len(OWN_NETWORKS) - 1:
        drawn += filter(None, [servable(rng, int(rng.integers(2, 9)), int(8 * 16 ** rng.random()), {})])
    for name, fields in zip(OWN_NETWORKS, [*drawn, dict(zip(ANTENNAS, (4, 4, 2), strict=True))], strict=True):
        (scenario := Scenario(**fields)).save(FOLDER / f"{name}.toml")
        methods = scored([f"ppo-{name}"], ["rule", "focus"], scenario, draws=1000).methods
        minutes = load_agent(FOLDER / f"ppo-{name}").training_seconds / 60
        sizes = f"{scenario.num_devices}, {scenario.num_elements}"
        ppo = methods[f"ppo-{name}"]
        baselines = (f"{100 * methods[other]['score']:.1f}" for other in ("rule", "focus"))
        rows.append([name, sizes, _score(ppo), _untrained(ppo), *baselines, f"{minutes:.1f} min"])
        print(*rows[-1], file=sys.stderr, flush=True)
    yield tabulate(rows, ["network", "K, N", "PPO", "untrained", "rule", "focus", "training"], "github")


def standard() -> Iterator[str]:
    variants = [
        "algorithm2",
        "algorithm2-fast",
        "algorithm2-printed",
        "algorithm2-backscatter-local",
        "algorithm2-backscatter",
    ]
    yield table(scored(["ppo-0"], variants, draws=100))


def reference() -> Iterator[str]:
    yield table(scored([f"ppo-{seed}" for seed in range(3)], [], channels="tests/data/draws.npz", draws=None))


def encodings() -> Iterator[str]:
    methods = scored(list(ENCODINGS), []).methods
    rows = [[env, *(_with_untrained(methods[f"{policy}-{env}"]) for policy in ("mlp", "absolute"))] for env in IDS]
    yield tabulate(rows, ["id", "mlp", "absolute"], "github")


def sizes() -> Iterator[str]:
    names = ["best", "ppo-0", "sac-0", "focus"]
    reports = {size: scored(names[:3], names[3:], Scenario(num_elements=size)) for size in (10, 50, 100)}
    yield tabulate(
        [[size, *(_with_untrained(report.methods[name]) for name in names)] for size, report in reports.items()],
        ["N", *names],
        "github",
    )


def estimates() -> Iterator[str]:
    for error in ERRORS:
        runs = [f"ppo-csi-{error}"]
        scenario = Scenario(csi_error=error)
        report = scored(runs, ["oracle", "robust-oracle", "algorithm2-fast"], scenario)
        yield f"csi_error = {error}, {report.settings}\n\n{table(report)}"
        yield table(scored(runs, ["algorithm2"], scenario, draws=100))


def surfaces() -> Iterator[str]:
    yield table(scored(["ppo-2-bit", "ppo-2-bit-levels"], ["focus", "algorithm2-fast"], Scenario(phase_bits=2)))


def batteries() -> Iterator[str]:
    runs = ["group-battery", "ppo-battery"]
    yield table(scored(runs, ["hindsight", "algorithm2-fast"], draws=500))
    yield table(scored(runs[:1], ["algorithm2"], draws=5))


SECTIONS = {
    job.__name__: job
    for job in (
        networks,
        suite,
        own_networks,
        leaderboard,
        standard,
        reference,
        encodings,
        sizes,
        estimates,
        surfaces,
        batteries,
    )
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        print(f"## {section}", *SECTIONS[section](), sep="\n\n", end="\n\n", flush=True)
