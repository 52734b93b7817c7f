"""Draws with their best known decisions, for supervised and offline learning."""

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
from rismec_env.envs import model_env
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.frame import Frame
from rismec_env.envs.specs import DEFAULT_ID, DefaultId
from rismec_env.errors import SolverError
from rismec_env.files.arrays import checked_suffix, write_arrays
from rismec_env.files.channel_file import FORMAT_VERSION
from rismec_env.files.channel_flags import declared_axes
from rismec_env.files.keeping import keeping_old, require_file_output
from rismec_env.models import model_name
from rismec_env.objective import usual_objective
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike, as_scenario
from rismec_env.sizes import bytes_per_draw, require_fits

DEFAULT_DRAWS = 10_000


class _DefaultObjective(str):
    """It gives way to a model's own objective, which the same name does not if the caller gives it."""


_DEFAULT_OBJECTIVE = _DefaultObjective("efficiency")


def export_dataset(
    path: str | os.PathLike[str],
    scenario: ScenarioLike = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    env: str = DEFAULT_ID,
    channels: ChannelsLike = None,
    objective: str | None = _DEFAULT_OBJECTIVE,
    alpha: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: bool = True,
    progress: bool = False,
) -> None:
    """Write training draws (10,000 by default) with the oracle's answers, to `.npz` or `.mat`.

    The file is a channel file that also holds `observations`, `actions` (for the id `env`), `feasible`,
    `energy_efficiency`, `bits`, `energy` and the fields of `Decision`. An outage has an idle decision.

    Under another model the answers are `multistart`'s, `env` is `RisMecModel-v0`, and `objective` defaults to the
    model's own. The file then also holds the objective's `value`, and the model's variables and links.
    """
    suffix = checked_suffix(path, (".npz", ".mat"))
    network = as_scenario(scenario)
    if objective is None or objective is _DEFAULT_OBJECTIVE:
        objective = usual_objective(network)
    contest = Contest(network, Goal(objective, alpha=alpha))
    require_file_output(path, [scenario, channels])
    if isinstance(env, DefaultId):
        env = str(env) if network.has_papers_model else model_env.ID
    maker = EnvMaker(env)
    if not maker.core.takes_any_model:
        network.require_papers_model(f"a data set for {env}", f": use {model_env.ID}")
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
        solver = ONE_FRAME.reference if network.has_papers_model else "multistart"
        player = named_player(solver, network, contest.goal, ONE_FRAME, workers)
        for chunk in chunks_of(chosen, contest.goal, ONE_FRAME, workers):
            results = player.play(chunk, bar.update, keep=True)
            if results.errors:
                raise SolverError(results.errors[0])
            frame = Frame(chunk.channels)
            decision = results.decisions[0]
            labels = {name: getattr(results, name)[:, 0] for name in ("energy_efficiency", "bits", "energy")}
            labels["feasible"] = results.feasible[:, 0] == 1
            if not network.has_papers_model:
                labels["value"] = results.value[:, 0]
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
    if not network.has_papers_model:
        header["model"] = str(model_name(network.model))
    with keeping_old(path) as draft:
        write_arrays(draft, header | content, suffix)
