"""The algorithm `gradient`: learning by the gradient of the model itself, with no reward and no critic."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from torch import Tensor, nn

from agents.controller import Controller, clip_with_inward_gradient
from agents.muon import Muon
from agents.policies import EquivariantPolicy
from rismec_env import Channels, InputError, RisMecEnv, Scenario, simulate
from rismec_env.errors import warn
from rismec_env.model_checks import probe_of
from rismec_env.objective import OBJECTIVES
from rismec_env.outcome import ModelOutcome
from rismec_env.propagation.fading import add
from rismec_env.steps import log_ratio, variables_of

FIRST_SOFTNESS = 0.1  # so that the penalty's slope, 1/s, passes that of the objective from the start
FINAL_SOFTNESS = 0.002  # a decision keeps a margin of a few s, which costs as much of the objective
_ADAM_BETAS = (0.9, 0.95)  # a short memory, since the gradient grows fiftyfold as the penalty hardens
# Muon halves what Adam alone loses after 100,000 draws.
# These are the root mean square of its step and the decay of the weights, both in learning rates. With no decay, a
# long run on another model can learn less than a short one. On the paper's model the decay costs over a point.
_MUON_ON_PAPERS_MODEL = (0.5, 0.0)
_MUON_ON_OTHER_MODELS = (0.3, 0.5)
# For whole numbers that the network chooses.
_CHOICE_NOISE = 1.5  # in its output, so that about a quarter of the yes-or-no choices differ from its first ones
_CHOICES_WAIT = 0.3  # of the run: until the rest of a decision suits each choice, the untried ones only look bad
_CHOICE_GAIN = 3.0  # on their gradient, which the penalty's would drown
_WARM_UP = 0.03  # of the run, in which the learning rate rises from nearly 0
_WEIGHT_RANGE = (0.3, 3.0)  # of a draw's weight: a poor draw must still be learned, and a lucky one not rule the batch
_LARGEST_RATIO = 1e6  # of the two sides of a constraint: about all that single precision resolves in a slack


class ModelGradient(PPO):
    """The penalty method with a softplus penalty, whose softness falls from `first_softness` to `final_softness`.

    Slacks are relative and the objective is in a logarithm, so no weight depends on the model's units.

    It derives from PPO for the training loop and the file format. A step is one decision.
    """

    differentiates_the_model = True

    def __init__(
        self, *args: Any, first_softness: float = FIRST_SOFTNESS, final_softness: float = FINAL_SOFTNESS, **kwargs: Any
    ) -> None:
        if min(first_softness, final_softness) <= 0:
            raise ValueError("first_softness and final_softness must be above 0")
        self.first_softness = first_softness
        self.final_softness = final_softness
        self.training_device = "cpu"  # between updates the policy is on the CPU, where it is validated and saved
        self._muon = Muon()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            super().__init__(*args, **kwargs)

    def collect_rollouts(self, env: Any, callback: BaseCallback, rollout_buffer: object, n_rollout_steps: int) -> bool:
        """Take `n_steps` steps of the optimiser, each on `n_envs` new draws."""
        callback.on_rollout_start()
        if not callback.on_step():  # a run stops only here, where its step count matches its weights
            return False
        core: RisMecEnv = env.single
        seed = int(torch.randint(2**31, ()))
        generator = torch.Generator(self.training_device).manual_seed(seed)
        self.policy.set_training_mode(True)
        muon = _MUON_ON_PAPERS_MODEL if core.rules.scenario.has_papers_model else _MUON_ON_OTHER_MODELS
        skipped = 0
        with self._on_device():
            for _ in range(n_rollout_steps):
                done = self.num_timesteps / self._total_timesteps
                self.policy.zero_grad()
                self._loss(core, generator, done).backward()
                if nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm).isfinite():
                    self._step(self.lr_schedule(1 - done) * min(done / _WARM_UP + 0.01, 1), *muon)
                else:
                    skipped += 1
                self.num_timesteps += self.n_envs
        advice = "look for a root, a logarithm or a division at 0, in the system model or in the network"
        if skipped == n_rollout_steps:
            raise InputError(f"the gradient is a NaN or infinite: {advice}")
        if skipped:
            warn(f"some updates were left out, as the gradient was a NaN or infinite: {advice}")
        return True

    def train(self) -> None:
        """The updates are made as the draws come."""

    def _step(self, rate: float, muon_step: float, muon_decay: float) -> None:
        self._muon.step(self.policy, rate, muon_step, muon_decay)
        for group in self.policy.optimizer.param_groups:
            group.update(lr=rate, betas=_ADAM_BETAS)
        self.policy.optimizer.step()

    @contextmanager
    def _on_device(self) -> Iterator[None]:
        def move(device: str) -> None:
            nn.Module.to(self.policy, device)
            self.policy.optimizer.load_state_dict(self.policy.optimizer.state_dict())  # which follows the weights

        torch.set_flush_denormal(True)  # a closed slot's gradient is so small that a CPU would slow down severalfold
        move(self.training_device)
        try:
            yield
        finally:
            move("cpu")
            torch.set_flush_denormal(False)

    def _loss(self, core: RisMecEnv, generator: torch.Generator, done: float) -> Tensor:
        """On a new batch, when this share of the run is `done`. The network sees only the estimate."""
        rules: Any = core.rules
        softness = self.first_softness * (self.final_softness / self.first_softness) ** done
        controller = self.policy.controller if isinstance(self.policy, EquivariantPolicy) else None
        has_choices = controller is not None and controller.num_choices > 0
        estimate, truth = _draw(core, generator, self.n_envs // 2 if has_choices else self.n_envs)
        observations = rules.observer.observe_tensors(estimate)
        if controller is None:
            actions = self.policy.get_distribution(observations).mode()
        elif has_choices:
            gain = _CHOICE_GAIN * (done > _CHOICES_WAIT)
            return _loss_with_choices(core, controller, observations, truth, softness, gain)
        else:
            actions = controller(observations)[0]
        losses, weights = _losses(core, _outcome(core, actions, truth), softness)
        return (weights * losses).mean()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "training_device", "_muon"]


def _outcome(core: RisMecEnv, actions: Tensor, truth: Channels) -> ModelOutcome:
    if not actions.requires_grad:
        raise InputError("the network's actions have no gradient: look for a detach, or for NumPy, in its forward")
    rules: Any = core.rules
    outcome = simulate(rules.scenario, truth, rules.coder.decode(clip_with_inward_gradient(actions, 1.0), None))
    assert isinstance(outcome, ModelOutcome)
    return outcome


def _losses(core: RisMecEnv, outcome: ModelOutcome, softness: float) -> tuple[Tensor, Tensor]:
    """Each draw's loss, and its weight in the batch."""
    values: Any = OBJECTIVES[core.options["objective"]].value(outcome, None, None)
    slacks = torch.cat([torch.as_tensor(slack) for slack in outcome.slack.values()], -1)
    penalties = nn.functional.softplus(-log_ratio(slacks, _LARGEST_RATIO) / softness).sum(-1)
    # An idle CPU has a huge EE and serves nobody, so the objective counts less the further from feasible a draw is.
    feasibility = 1 / (1 + penalties.detach())
    usual = (feasibility * values.detach()).sum() / (feasibility.sum() + 1e-30) + 1e-30
    # A draw that no decision can serve must not drown the others, so a large penalty grows only as a logarithm.
    losses = -feasibility * torch.log(values / usual + 1e-6) + torch.log1p(penalties)
    # The score is a mean of values and not of their logarithms, so a draw counts as much as it is worth.
    return losses, (values.detach() / usual).clamp(*_WEIGHT_RANGE)


def _loss_with_choices(
    core: RisMecEnv, controller: Controller, observations: Tensor, truth: Channels, softness: float, gain: float
) -> Tensor:
    """Whole numbers learn by antithetic sampling: a draw is played twice, with opposite noise on their outputs.

    The slope at one choice says nothing of another, for which the rest of the decision would be different too.
    """
    pairs = len(observations)
    twice = np.tile(np.arange(pairs), 2)
    noise = _CHOICE_NOISE * torch.randn(pairs, controller.num_choices, device=observations.device)
    actions, _, choices = controller.propose(observations[twice], torch.cat([noise, -noise]))
    losses, weights = _losses(core, _outcome(core, actions, truth[twice]), softness)
    ahead, behind = losses.detach().chunk(2)
    difference = (ahead - behind).clamp(-1, 1) * weights.view(2, pairs).mean(0)  # an outage must not drown the rest
    slopes = difference[:, None] * noise / (2 * _CHOICE_NOISE**2)
    return (weights * losses).mean() + gain * (slopes * choices[:pairs]).sum(1).mean()


def require_gradient(scenario: Scenario) -> None:
    """A model in NumPy alone is told its line now, before its validation draws are solved."""
    channels, vectors = probe_of(scenario)
    proposal: Any = torch.tensor(vectors, dtype=torch.float32, requires_grad=True)
    simulate(scenario, channels, variables_of(scenario).decision(proposal))


def require_device(device: str, algo: str, differentiates_the_model: bool) -> None:
    if device == "cpu":
        return
    if not re.fullmatch(r"cuda(:\d+)?", str(device)):
        raise InputError(f"device must be cpu, cuda or cuda:NUMBER, and not {device!r}")
    if not differentiates_the_model:
        raise InputError(
            f"{algo} steps envs that run on the CPU: only the algorithm gradient takes the device {device}"
        )
    if (torch.device(device).index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"there is no device {device}: torch {torch.__version__} finds {torch.cuda.device_count()} GPUs"
        )


def _draw(core: RisMecEnv, generator: torch.Generator, count: int) -> tuple[Channels, Channels]:
    """The estimate and the true channels, on the generator's device."""
    source = core.rules.source
    if source.pool is None and source.model is None:
        estimate = source.known.draw_tensors(generator, count)
    else:
        estimate = source.draw(core.np_random, count).to(generator.device)
    if not source.scenario.csi_error:
        return estimate, estimate
    return estimate, add(estimate, source.unknown.draw_tensors(generator, count))
