"""The baselines for queue episodes, and how those with parameters tune them."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from baselines.goals import Goal
from baselines.queues import schedulers
from baselines.queues.hindsight import hindsight, require_plannable
from baselines.queues.priced import require_concave
from baselines.queues.units import USUAL_CHARGE_PRICE, typical_units, usual_charge_price
from baselines.scoring.methods.baseline import Baseline, Settings, Trial
from rismec_env import Decision, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import idle_decision
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episode_kinds.queue import QUEUES, newest, queue_state, require_deadline
from rismec_env.envs.frame import Frame

TUNING_FRAMES = 2400  # costs have a long tail of dropped bits, which fewer frames would seldom show
MPC_TUNING_FRAMES = 1200  # its frames take six times as long
TRIALS_PER_SETTING = 8
FIRST_STEP = math.log(2)  # the search is over the settings' logarithms
LAST_STEP = math.log(1.05)
SEARCH_RANGE = math.log(1000)
# The first guesses are round values that suit `queues`.
FIRST_CHARGE_PRICE = 0.15
FIRST_TABLE: Settings = {
    "base_price": 1.0,
    "base_decay": 0.3,
    "own_backlog_price": 5.0,
    "total_backlog_price": 3.0,
    "backlog_decay": 1.5,
    "charge_price": FIRST_CHARGE_PRICE,
}
FIRST_MPC = {"markup": 1.0, "congestion": 3.0, "charge_price": FIRST_CHARGE_PRICE}


def search(first_guess: Mapping[str, float], trial: Trial) -> Settings:
    """The best of some trials, which a trust-region method with no derivatives chooses. All settings are positive."""
    from scipy.optimize import minimize

    tried: list[tuple[float, Settings]] = []

    def loss(steps: Array) -> float:
        settings = {
            name: first * math.exp(step) for (name, first), step in zip(first_guess.items(), steps, strict=True)
        }
        tried.append((trial(settings), settings))
        return -tried[-1][0] / (tried[0][0] or 1.0)

    size = len(first_guess)
    options = {"maxfev": TRIALS_PER_SETTING * size, "initial_tr_radius": FIRST_STEP, "final_tr_radius": LAST_STEP}
    minimize(loss, np.zeros(size), method="COBYQA", bounds=[(-SEARCH_RANGE, SEARCH_RANGE)] * size, options=options)
    return max(tried, key=lambda pair: pair[0])[1]


def _tune_lyapunov(scenario: Scenario, trial: Trial, fixed: Collection[str] = ()) -> Settings:
    """It starts where one frame's mean arrivals make a bit worth its usual cost."""
    weight = float(np.mean(scenario.per_device("arrival_bits") / typical_units(scenario).price))
    return _tune_from({"penalty_weight": weight, "charge_price": FIRST_CHARGE_PRICE}, scenario, trial, fixed)


def _suited_to(scenario: Scenario, guess: Mapping[str, float]) -> Settings:
    """Where harvests are rich, the usual guess pays for slots that only charge: a plateau that no search leaves."""
    price = usual_charge_price(scenario)
    return {**guess, "charge_price": price} if price < USUAL_CHARGE_PRICE else dict(guess)


def _tune_from(
    first_guess: Mapping[str, float], scenario: Scenario, trial: Trial, fixed: Collection[str] = ()
) -> Settings:
    guess = _suited_to(scenario, first_guess)
    return search({name: value for name, value in guess.items() if name not in fixed}, trial)


def _check(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    require_concave(scenario, "a baseline for queues")


def _check_mpc(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    _check(scenario, goal, kind)
    require_deadline(scenario, "mpc")


def _check_hindsight(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    require_plannable(scenario, scenario.num_frames)


def _idle(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    return idle_decision(scenario, len(frame.channels))


def arrivals_of(scenario: Scenario, frame: Frame) -> Array:
    """The bits that have just reached each device: (rows, K)."""
    return newest(scenario, queue_state(frame).queue)


def _plan(scenario: Scenario, episode: Frame, goal: Goal) -> Decision:
    """The rows of `episode` are its frames. Two schedulers' decisions are plans too, and it must beat them."""
    arrivals = arrivals_of(scenario, episode)
    rivals = (schedulers.serve_at_once, partial(schedulers.price_table, **_suited_to(scenario, FIRST_TABLE)))
    others = [schedulers.play(scenario, episode.channels, arrivals, rival) for rival in rivals]
    return hindsight(scenario, episode.channels, arrivals, others).decision


def _scheduler(solve: Callable[..., Decision], tune: Callable[..., Settings] | None = None) -> Baseline:
    return Baseline(solve, check=_check, prepare=tune, training_frames=TUNING_FRAMES, episode=QUEUES.name)


SERVE_AT_ONCE = _scheduler(schedulers.serve_at_once)
LYAPUNOV = _scheduler(schedulers.lyapunov, _tune_lyapunov)
PRICE_TABLE = _scheduler(schedulers.price_table, partial(_tune_from, FIRST_TABLE))
MPC = replace(
    _scheduler(schedulers.mpc, partial(_tune_from, FIRST_MPC)), training_frames=MPC_TUNING_FRAMES, check=_check_mpc
)
TUNED = {"lyapunov": LYAPUNOV, "price-table": PRICE_TABLE, "mpc": MPC}
HINDSIGHT = Baseline(_plan, sees_truth=True, check=_check_hindsight, plans_from=Baseline(_idle), episode=QUEUES.name)
