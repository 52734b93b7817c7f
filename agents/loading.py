"""Loading a stored run as an agent, trained or as it was before its training."""

import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Dict, Space
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

from agents import runs
from agents.attributes import ATTRIBUTES
from agents.envs import validation_for
from agents.models import model_without_env
from agents.parts import Allowed, Imports, Parts, stored_parts
from agents.planning import effective_hyperparameters
from agents.state import ModelState, TensorHeader, Weights, acting_weights, copied, fits, read_tensors
from baselines import Policy
from baselines.envs import schedule
from baselines.envs.making import EnvMaker
from baselines.envs.schedule import TASKS_ID
from baselines.scoring.running.models import Predictor, unknown_batch_wrappers
from baselines.scoring.running.provenance import Training
from baselines.scoring.validation import Validation
from baselines.threads import one_thread
from rismec_env import InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.errors import warn
from rismec_env.family import Family
from rismec_env.models import model_name
from rismec_env.scenario import ScenarioLike, as_scenario, differences

UNTRAINED_HEADER = TensorHeader(steps=0, seconds=0.0)
_SIZE_FIELDS = ("num_elements", "beacon_antennas", "server_antennas", "device_antennas", "phase_bits")
LEAD_TO_SWITCH = 1.003  # another start than the usual one must lead by more than validation's noise


class Agent:
    """A trained policy. Call it on one observation, or on a batch, for its deterministic action."""

    def __init__(
        self,
        run: runs.Run,
        scenario: Scenario,
        policy: BasePolicy,
        progress: TensorHeader,
        parts: Parts | None = None,
        *,
        state: ModelState | None = None,
        in_training: bool = False,
    ) -> None:
        """Use `load_agent`. `state` holds the algorithm around `policy`, which may have a `predict` of its own."""
        self.run = run
        self.scenario = scenario
        # An env that changes its scenario serves only for training.
        self.env_id: str = schedule.ID if run.settings.env == TASKS_ID else run.settings.env
        self.steps: int = progress["steps"]
        self.training_seconds: float = progress["seconds"]
        self._header = progress
        self._policy = policy
        self._parts = parts or stored_parts(run, Allowed(None))
        self._state = state
        self._in_training = in_training
        # What it calls `predict` on.
        self.model: BaseAlgorithm | BasePolicy = state.model if state and state.has_own_predict else policy
        self._predictor = Predictor(self.model, state and state.model.get_vec_normalize_env())

    def __call__(self, observation: Array | dict[str, Array], action_masks: Array | None = None) -> Array:
        """`action_masks` are the env's. An algorithm that did not train under them passes them over."""
        if not self._parts.env.kind.sequential:
            self.reset()
        episodes = _episodes_in(observation, self._policy.observation_space)
        # Faster, but a user's code may keep a tensor from this call, which could then not be trained on.
        with torch.inference_mode(not self._in_training):
            return np.asarray(self._predictor.predict(observation, episodes, action_masks))

    def reset(self) -> None:
        """Call this before each episode of several frames, if the policy is recurrent."""
        self._predictor.reset()

    @cached_property
    def trained_on(self) -> Training:
        settings = self.run.settings
        family = self.run.record.get("family")
        return Training(
            settings.env,
            self.run.scenario,
            settings.goal,
            self.run.seen_draws(),
            self.run.channels_text(),
            family["ranges"] if family else None,
            algorithm=settings.algo,
            network=settings.policy,
            network_options=settings.hyperparameters.get("policy_kwargs"),
            training_env=self._parts.network.learns_on(self._parts.env).name,
            steps=self.steps,
            budget=min(self.steps, settings.steps),
            reward=settings.reward,
            init=self.run.record.get("init"),
            companions=self._parts.network.companions,
            scenarios=self._parts.env.core.scenarios,
            hyperparameters=effective_hyperparameters(settings, self._parts),
            planned_steps=settings.steps if self._header is not UNTRAINED_HEADER else 0,
            warnings=(*self.run.record.get("warnings", ()), *self._header.get("warnings", ()), *self._parts.warnings),
            family_class=type(self._parts.env.core.rules.family) if self._parts.env.core.rules.family else Family,
        )

    def for_scenario(self, scenario: Scenario) -> "Agent":
        """The same weights, reading the observations of another network."""
        if scenario == self.scenario:
            return self
        weights = acting_weights(self._policy) if self._state is None else self._state.acting()
        state = small_model(self.run, self._parts, scenario)
        _load(self.run, scenario, state, weights, self._header)
        return Agent(self.run, scenario, state.model.policy, self._header, self._parts, state=state)

    def untrained(self) -> "Agent | None":
        """The agent that the same command with `--steps 0` gives. None if its `init` is no longer there."""
        return self._untrained

    @cached_property
    def _untrained(self) -> "Agent | None":
        path = self.run.folder / runs.UNTRAINED
        weights = read_tensors(path)[0] if path.exists() else _rebuilt_start(self.run, self._parts)
        if weights is None:
            return None
        state = small_model(self.run, self._parts, self.scenario)
        # What an earlier release left out of that file comes from the run's seed, as it did then.
        _load(self.run, self.scenario, state, state.acting() | weights, UNTRAINED_HEADER)
        return Agent(self.run, self.scenario, state.model.policy, UNTRAINED_HEADER, self._parts, state=state)

    def as_policy(self) -> Policy:
        """For `baselines.score_policy`, on any scenario that the weights fit."""
        env = self._parts.env
        return Policy(self, self.env_id if env.is_ours else env, "observation", batched=True)


def _episodes_in(observation: Any, space: Space[Any]) -> int:
    """The rows of a batch, or 1 for a single observation."""
    if isinstance(observation, dict) and isinstance(space, Dict):
        key = next(iter(observation))
        return _episodes_in(observation[key], space[key])
    return len(observation) if np.ndim(observation) > len(space.shape or ()) else 1


def load_agent(source: str | os.PathLike[str], scenario: ScenarioLike = None, imports: Imports = None) -> Agent:
    """Load a run folder, or "pretrained:NAME", for its own scenario or for another.

    The absolute and the relative network run at any K and N. A plain MLP needs those that it was trained on.
    A run with parts of a user's own opens only if `imports` names their modules, as in `imports=["mine"]`.
    """
    allowed = Allowed(imports)  # first, because a module may register the scenario's harvester
    run = runs.read_run(source)
    parts = stored_parts(run, allowed)
    scenario = run.scenario if scenario is None else as_scenario(scenario)
    state = small_model(run, parts, scenario)
    weights, header = run.weights_for(state.model.policy, state.needs_algorithm_to_act)
    found = batch_warnings(run, state)
    if state.needs_algorithm_to_act and ATTRIBUTES not in weights:
        found.append(
            f"it acts by more than its policy, and an earlier release did not store the rest of {run.settings.algo}"
        )
    if lost := _load(run, scenario, state, weights, header):
        found.append(f"it is opened without {', '.join(lost)}, which training made or changed and a run cannot store")
    for message in found:
        warn(f"{run.name}: {message}")
    header["warnings"] = list(dict.fromkeys([*header.get("warnings", ()), *found]))
    return Agent(run, scenario, state.model.policy, header, parts, state=state)


def small_model(run: runs.Run, parts: Parts, scenario: Scenario) -> ModelState:
    """Untrained, and with no room in its replay buffer."""
    smallest = {"buffer_size": 1} if "buffer_size" in run.settings.hyperparameters else {}
    return model_without_env(run.settings, parts, scenario, **smallest)


def _load(run: runs.Run, scenario: Scenario, state: ModelState, weights: Weights, header: TensorHeader) -> list[str]:
    """Returns the names of the attributes that could not be restored."""
    if not fits(state.model.policy, weights, state.needs_algorithm_to_act):
        raise InputError(_misfit(run, scenario))
    state.model.num_timesteps = header.get("kept_steps", header["steps"])
    return state.load(weights)


def batch_warnings(run: runs.Run, state: ModelState) -> list[str]:
    """Of the wrappers that an algorithm puts around its batch of envs, an agent applies only `VecNormalize`."""
    batch = state.model.get_env()
    return [
        f"{run.settings.algo} trains under {name}, and is scored without it. If that changes observations or actions, "
        "the score is wrong: make it a wrapper of one env, and give it as --env"
        for name in ([] if batch is None else unknown_batch_wrappers(batch))
    ]


def _misfit(run: runs.Run, scenario: Scenario) -> str:
    trained = run.scenario
    sized = f"{run.name} has the {run.settings.policy} network, whose weights are sized for"
    if scenario.num_devices != trained.num_devices:
        return f"{sized} {trained.num_devices} devices (device_positions), but the scenario has {scenario.num_devices}"
    if scenario.model != trained.model:
        models = model_name(trained.model), model_name(scenario.model)
        return f"{sized} the model {models[0]}, but the scenario has {models[1]}: give the run's own scenario"
    for name in differences(trained, scenario):
        if name in _SIZE_FIELDS:
            return f"{sized} {name} = {getattr(trained, name)}, but the scenario has {getattr(scenario, name)}"
    return f"{run.folder / runs.WEIGHTS} does not hold the network {run.settings.policy} that {runs.RECORD} describes"


def choose_start(policy: BasePolicy, parts: Parts, validation: Validation, env: EnvMaker) -> None:
    """Give the untrained `policy`, which acts on `env`, the one of the network's starts that validates best."""
    values = []
    with one_thread():
        for start in parts.network.starts:
            start(controller_of(policy))
            values.append(validation.merit(validation.measure(policy, env)))
    usual = values[0] * LEAD_TO_SWITCH if values[0] > 0 else values[0]
    parts.network.starts[values.index(max(values)) if max(values) > usual else 0](controller_of(policy))


def controller_of(policy: BasePolicy) -> torch.nn.Module:
    return policy.get_submodule("actor.controller" if hasattr(policy, "actor") else "controller")


def _rebuilt_start(run: runs.Run, parts: Parts) -> Weights | None:
    """For a run that did not store its start: from its seed, or from the agent that it started from."""
    policy = small_model(run, parts, run.scenario).model.policy
    if init := run.record.get("init"):
        return _weights_of_init(run, init, policy)
    if parts.network.starts and not run.record.get("family"):
        if run.record.get("own_channels"):
            _take_nearest_start(policy, parts, read_tensors(run.folder / runs.WEIGHTS)[0])
        else:
            learner = parts.network.learns_on(parts.env)
            native = small_model(run, parts.on(learner), run.scenario).model.policy
            choose_start(native, parts, validation_for(run, parts, None), learner)
            return copied(acting_weights(native))
    return copied(acting_weights(policy))


def _take_nearest_start(policy: BasePolicy, parts: Parts, trained: Weights) -> None:
    """The validation draws that chose it are not at hand. The starts lie much further apart than training moves."""

    def distance(start: Callable[[torch.nn.Module], None]) -> float:
        start(controller_of(policy))
        return sum(float((weight - trained[name]).square().sum()) for name, weight in acting_weights(policy).items())

    min(parts.network.starts, key=distance)(controller_of(policy))


def _weights_of_init(run: runs.Run, source: str, policy: BasePolicy) -> Weights | None:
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
