"""A run's initial weights: choosing them, and rebuilding them for runs that did not store theirs."""

from typing import Any

from stable_baselines3.common.policies import BasePolicy

from agents import runs
from agents.models import model_without_env
from agents.parts import Parts
from agents.validation_draws import validation_for
from agents.weights import Weights, acting_weights, copied, fits, read_tensors
from baselines.scoring.validation import Validation
from baselines.threads import one_thread
from rismec_env import InputError
from rismec_env.errors import warn

LEAD_TO_SWITCH = 1.003  # another start than the usual one must lead by more than validation's noise


def choose_start(policy: BasePolicy, parts: Parts, validation: Validation, env: Any) -> None:
    """Give the untrained `policy`, which acts on `env`, the one of the network's starts that validates best."""
    values = []
    with one_thread():
        for start in parts.network.starts:
            start(controller_of(policy))
            values.append(validation.merit(validation.measure(policy, env)))
    usual = values[0] * LEAD_TO_SWITCH if values[0] > 0 else values[0]
    parts.network.starts[values.index(max(values)) if max(values) > usual else 0](controller_of(policy))


def controller_of(policy: Any) -> Any:
    return getattr(policy, "actor", policy).controller


def rebuilt_start(run: runs.Run, parts: Parts) -> Weights | None:
    """From the run's seed, or from the agent that it started from."""
    policy = model_without_env(run.settings, parts, run.scenario).policy
    if run.record.get("init"):
        return _weights_of_init(run, policy)
    if parts.network.starts and not run.record.get("family"):
        if run.record.get("own_channels"):
            _take_nearest_start(policy, parts, read_tensors(run.folder / runs.WEIGHTS)[0])
        else:
            learner = parts.network.learns_on(parts.env)
            native = model_without_env(run.settings, parts.on(learner), run.scenario).policy
            choose_start(native, parts, validation_for(run, parts, None), learner)
            return copied(acting_weights(native))
    return copied(acting_weights(policy))


def _take_nearest_start(policy: BasePolicy, parts: Parts, trained: Weights) -> None:
    """The validation draws that chose it are not at hand. The starts lie much further apart than training moves."""

    def distance(start: Any) -> float:
        start(controller_of(policy))
        return sum(float((weight - trained[name]).square().sum()) for name, weight in acting_weights(policy).items())

    min(parts.network.starts, key=distance)(controller_of(policy))


def _weights_of_init(run: runs.Run, policy: BasePolicy) -> Weights | None:
    source = run.record["init"]
    try:
        init = runs.read_run(source)
        weights = read_tensors(init.folder / runs.WEIGHTS)[0]
        replaced = not source.startswith("pretrained:") and init.record.get("created", "") > run.record["created"]
        if fits(policy, weights) and not replaced:
            return weights
    except InputError:
        pass
    warn(f"{run.name} has no untrained score, because it started from {source}, which is no longer there")
    return None
