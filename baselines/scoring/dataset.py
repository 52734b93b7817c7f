"""Oracle-labelled data, for supervised and offline learning."""

import os

import numpy as np
from tqdm import tqdm

from baselines.envs.making import EnvMaker
from baselines.goals import Goal
from baselines.scoring.evaluation import Contest
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.solving import chunks_of, named_player
from baselines.scoring.running.workers import Workers
from rismec_env import InputError
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.files.arrays import checked_suffix, write_arrays
from rismec_env.files.channel_file import FORMAT_VERSION
from rismec_env.files.channel_flags import declared_axes
from rismec_env.files.keeping import keeping_old, require_file_output
from rismec_env.limits import require_fits
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike, as_scenario
from rismec_env.shapes import bytes_per_draw

DEFAULT_DRAWS = 10_000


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
    suffix = checked_suffix(path, (".npz", ".mat"))
    network = as_scenario(scenario)
    contest = Contest(network, Goal(objective, alpha=alpha))
    require_file_output(path, [scenario, channels])
    maker = EnvMaker(env)
    _, coder, observer, *_ = maker.acting_rules(network, contest.goal)
    maker.kind.require_one_frame("a data set holds single frames")
    if coder.phases.kind == "steered" or maker.acting_layers:
        raise InputError(
            f"the oracle's decisions cannot be written as actions of {env}: use a one-frame, per-element id of ours"
        )
    count = DEFAULT_DRAWS if draws is None and (channels is None or callable(channels)) else draws
    chosen = select_draws(network, channels, count, seed, "train", purpose="train")
    require_fits(f"{chosen.count:,} draws", 2 * chosen.count * bytes_per_draw(network.sizes))
    parts = []
    with (
        Workers(jobs, scheduler, cache) as workers,
        tqdm(total=chosen.count, unit="draw", disable=not progress) as bar,
    ):
        oracle = named_player(ONE_FRAME.reference, network, contest.goal, ONE_FRAME, workers)
        for chunk in chunks_of(chosen, contest.goal, ONE_FRAME, workers):
            results = oracle.play(chunk, bar.update, keep=True)
            if results.errors:
                raise SolverError(results.errors[0])
            frame = Frame(chunk.channels)
            decision = results.decisions[0]
            labels = {name: getattr(results, name)[:, 0] for name in ("energy_efficiency", "bits", "energy")}
            labels["feasible"] = results.feasible[:, 0] == 1
            labels["observations"] = observer.observe(frame)
            labels["actions"] = coder.encode(decision, frame)
            parts.append(vars(chunk.channels) | vars(decision) | labels)
    content = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    header = {
        "format_version": FORMAT_VERSION,
        "axes": declared_axes(chunk.channels.layout, True),
        "env": env,
        "objective": objective,
    }
    with keeping_old(path) as draft:
        write_arrays(draft, header | content, suffix)
