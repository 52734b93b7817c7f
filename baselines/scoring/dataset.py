"""Oracle-labelled data, for supervised and offline learning."""

import os

import numpy as np
from tqdm import tqdm

from baselines.envs import make_env
from baselines.goals import Goal
from baselines.scoring.draws import select_draws
from baselines.scoring.evaluation import check_methods, chunks_of
from baselines.scoring.methods import Task
from baselines.scoring.workers import Workers
from rismec_env import InputError
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.files.arrays import write_arrays
from rismec_env.files.axis_orders import declared_axes
from rismec_env.files.channel_file import FORMAT_VERSION, checked_suffix
from rismec_env.files.keeping import keeping_old, require_file_output
from rismec_env.limits import require_fits
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike, as_scenario
from rismec_env.shapes import bytes_per_draw


def export_dataset(
    path: str | os.PathLike[str],
    scenario: ScenarioLike = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    env: str = "RisMec-v0",
    channels: ChannelsLike = None,
    objective: str = "efficiency",
    alpha: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: bool = True,
    progress: bool = False,
) -> None:
    """Write training draws (10,000 by default) with the oracle's answers, to `.npz` or `.mat`.

    The file is a channel file that also holds `observations`, `actions` (for the id `env`), `feasible`,
    `energy_efficiency`, `bits`, `energy` and the fields of `Decision`. An outage has an idle decision.
    """
    network, goal, suffix = (
        as_scenario(scenario),
        Goal(objective, alpha=alpha),
        checked_suffix(path, (".npz", ".mat")),
    )
    check_methods(network, {}, [], goal, False)
    require_file_output(path, [scenario, channels])
    core = make_env(env, network, objective="throughput")
    if core.episodes.battery or core.rules.coder.phases.kind == "steered":
        raise InputError(
            f"the oracle's decisions cannot be written as actions of {env}: use a one-frame, per-element id"
        )
    count = 10_000 if draws is None and (channels is None or callable(channels)) else draws
    chosen = select_draws(network, channels, count, seed, "train", purpose="train")
    require_fits(
        f"{chosen.count:,} draws",
        2 * chosen.count * bytes_per_draw(network.sizes),
    )
    parts = []
    with (
        Workers(jobs, scheduler, cache) as workers,
        tqdm(total=chosen.count, unit="draw", disable=not progress) as bar,
    ):
        for chunk in chunks_of(chosen, goal, False, workers):
            results = chunk.play_baseline(Task("oracle", network, goal), workers, bar.update, keep=True)
            if results.errors:
                raise SolverError(results.errors[0])
            frame, decision = Frame(chunk.channels), results.decisions[0]
            labels = {name: getattr(results, name)[:, 0] for name in ("energy_efficiency", "bits", "energy")}
            labels |= {"feasible": results.feasible[:, 0] == 1, "observations": core.rules.observer.observe(frame)}
            parts.append(
                vars(chunk.channels) | vars(decision) | labels | {"actions": core.rules.coder.encode(decision, frame)}
            )
    content = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    header = {
        "format_version": FORMAT_VERSION,
        "axes": declared_axes(chunk.channels.layout, True),
        "env": env,
        "objective": objective,
    }
    with keeping_old(path) as draft:
        write_arrays(draft, header | content, suffix)
