"""Loading a stored run as an agent, trained or as it was before its training."""

import os
from functools import cached_property
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from agents import runs
from agents.models import model_without_env
from agents.parts import Parts
from agents.starts import rebuilt_start
from agents.stored_parts import Allowed, Imports, stored_parts
from agents.weights import Weights, acting_weights, fits, read_tensors
from baselines import Policy
from baselines.envs import schedule, schedule_training
from baselines.scoring.running.provenance import Training
from rismec_env import InputError, Scenario
from rismec_env.jit import Array
from rismec_env.scenario import ScenarioLike, as_scenario, differences

_SIZE_FIELDS = ("num_elements", "beacon_antennas", "server_antennas", "device_antennas", "phase_bits")


class Agent:
    """A trained policy. Call it on one observation, or on a batch, for its deterministic action."""

    def __init__(
        self,
        run: runs.Run,
        scenario: Scenario,
        policy: BasePolicy,
        progress: dict[str, Any],
        parts: Parts | None = None,
    ) -> None:
        self.run = run
        self.scenario = scenario
        # An env that changes its scenario serves only for training.
        self.env_id: str = schedule.ID if run.settings.env == schedule_training.ID else run.settings.env
        self.steps: int = progress["steps"]
        self.training_seconds: float = progress["seconds"]
        self._policy = policy
        self._parts = parts or stored_parts(run, Allowed(None))
        self._memory: Any = None

    def __call__(self, observation: Array) -> Array:
        with torch.inference_mode():
            actions, memory = self._policy.predict(observation, self._memory, deterministic=True)
        self._memory = memory if self._parts.env.kind.sequential else None
        return np.asarray(actions)

    def reset(self) -> None:
        """Call this before each episode of several frames, if the policy is recurrent."""
        self._memory = None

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
            family and family["ranges"],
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
        )

    def for_scenario(self, scenario: Scenario) -> "Agent":
        """The same weights, reading the observations of another network."""
        if scenario == self.scenario:
            return self
        progress = {"steps": self.steps, "seconds": self.training_seconds}
        return _build_agent(self.run, self._parts, scenario, acting_weights(self._policy), progress)

    def untrained(self) -> "Agent | None":
        """The agent that the same command with `--steps 0` gives. None if its `init` is no longer there."""
        return self._untrained

    @cached_property
    def _untrained(self) -> "Agent | None":
        path = self.run.folder / runs.UNTRAINED
        weights = read_tensors(path)[0] if path.exists() else rebuilt_start(self.run, self._parts)
        if weights is None:
            return None
        return _build_agent(self.run, self._parts, self.scenario, weights, {"steps": 0, "seconds": 0.0})

    def as_policy(self) -> Policy:
        """For `baselines.score_policy`, on any scenario that the weights fit."""
        env = self._parts.env
        return Policy(self, self.env_id if env.is_ours else env, "observation", batched=True)


def load_agent(source: str | os.PathLike[str], scenario: ScenarioLike = None, imports: Imports = None) -> Agent:
    """Load a run folder, or "pretrained:NAME", for its own scenario or for another.

    The absolute and the relative network run at any K and N. A plain MLP needs those that it was trained on.
    A run with parts of a user's own opens only if `imports` names their modules, as in `imports=["mine"]`.
    """
    allowed = Allowed(imports)  # first, because a module may register the scenario's harvester
    run = runs.read_run(source)
    parts = stored_parts(run, allowed)
    network = run.scenario if scenario is None else as_scenario(scenario)
    return _build_agent(run, parts, network, *read_tensors(run.folder / runs.WEIGHTS))


def _build_agent(run: runs.Run, parts: Parts, scenario: Scenario, weights: Weights, progress: dict[str, Any]) -> Agent:
    smallest = {"buffer_size": 1} if "buffer_size" in run.settings.hyperparameters else {}
    policy = model_without_env(run.settings, parts, scenario, **smallest).policy
    if not fits(policy, weights):
        raise InputError(_misfit(run, scenario))
    policy.load_state_dict(weights, strict=False)
    return Agent(run, scenario, policy, progress, parts)


def _misfit(run: runs.Run, scenario: Scenario) -> str:
    trained = run.scenario
    sized = f"{run.name} has the {run.settings.policy} network, whose weights are sized for"
    if scenario.num_devices != trained.num_devices:
        return f"{sized} {trained.num_devices} devices (device_positions), but the scenario has {scenario.num_devices}"
    for name in differences(trained, scenario):
        if name in _SIZE_FIELDS:
            return f"{sized} {name} = {getattr(trained, name)}, but the scenario has {getattr(scenario, name)}"
    return f"{run.folder / runs.WEIGHTS} does not hold the network {run.settings.policy} that {runs.RECORD} describes"
