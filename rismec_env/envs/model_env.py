"""The environment that plays any `Model`: its action is the model's variables."""

import math
from typing import Any, cast

import numpy as np

from rismec_env.arrays import Array, ArrayOrTensor, Tensor, array_like, namespace, squared
from rismec_env.decision import Decision
from rismec_env.envs.actions import ActionCoder, PhaseCoder
from rismec_env.envs.env import RisMecEnv, Rules
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import OBSERVATION_LIMIT, Observer
from rismec_env.envs.rewards import VECTOR
from rismec_env.envs.vector_env import RisMecVectorEnv
from rismec_env.errors import InputError
from rismec_env.model_checks import checked_variables, probe_of
from rismec_env.objective import OBJECTIVES, usual_objective
from rismec_env.propagation.channels import Channels, from_links, links, named_links
from rismec_env.propagation.path_loss import link_amplitudes
from rismec_env.scenario import Scenario, ScenarioLike, as_scenario
from rismec_env.sizes import ANTENNAS
from rismec_env.steps import run_steps

ID = "RisMecModel-v0"
REACH = 1000  # where a variable has no bound, an action reaches so many of its units from the typical value
_TIMES = ("backscatter_time", "active_time")


class ModelCoder(ActionCoder):
    """Each variable's entries in turn, and then a second entry for each angle. It serves arrays and tensors."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.phases = PhaseCoder(scenario.with_papers_model, "element")
        self.allocation = "variables"
        self.variables = variables = checked_variables(scenario)
        self.angles = np.flatnonzero(variables.angle)
        self.lay_out(variables.size + len(self.angles))
        widening = 0.5 * variables.integer  # so that the whole numbers at the ends get their share of the range
        distances = np.array([variables.typical - variables.low, variables.high - variables.typical]) + widening
        # Of the logarithmic scales down to the lower bound and up to the upper one.
        self.steepness = np.log1p(np.where(np.isfinite(distances), distances / variables.unit, REACH))
        self.shares_the_frame = _shares_the_frame(scenario)

    def decode(self, actions: Array, frame: Frame) -> Decision:
        return self.variables.decision(self.vectors(actions))

    def vectors(self, actions: ArrayOrTensor) -> ArrayOrTensor:
        """Rows of the variables, end to end."""
        xp = namespace(actions)
        variables = self.variables
        actions = xp.clip(actions, -1.0, 1.0)
        own = actions[:, : variables.size]
        down, up = array_like(self.steepness, actions)
        change = xp.where(own < 0, -xp.expm1(-own * down), xp.expm1(own * up))
        vectors = array_like(variables.typical, actions) + array_like(variables.unit, actions) * change
        cosines = own[:, self.angles]
        sines = actions[:, variables.size :]
        vectors[:, self.angles] = xp.atan2(sines, cosines + ((cosines == 0) & (sines == 0)))
        return self.fitted(variables.nearest(vectors))

    def fitted(self, vectors: ArrayOrTensor) -> ArrayOrTensor:
        """With slots that would overrun the frame shortened in proportion."""
        if not self.shares_the_frame:
            return vectors
        xp = namespace(vectors)
        times = array_like(self.variables.entries_of(*_TIMES), vectors)
        overrun = xp.clip((times * vectors).sum(-1)[:, None] / self.scenario.frame_duration, 1.0, None)
        fitted: ArrayOrTensor = vectors * (1 - times + times / overrun)
        return fitted

    def encode(self, decision: Decision, frame: Frame) -> Array:
        return self.actions(self.variables.vectors_of(decision, len(frame.channels))).astype(np.float32)

    def actions(self, vectors: ArrayOrTensor) -> ArrayOrTensor:
        """The inverse of `vectors`."""
        xp = namespace(vectors)
        change = (vectors - array_like(self.variables.typical, vectors)) / array_like(self.variables.unit, vectors)
        down, up = array_like(np.where(self.steepness > 0, self.steepness, math.inf), vectors)
        own = xp.where(
            change < 0, -xp.log1p(xp.clip(-change, 0.0, None)) / down, xp.log1p(xp.clip(change, 0.0, None)) / up
        )
        angles = vectors[:, self.angles]
        own[:, self.angles] = xp.cos(angles)
        actions: ArrayOrTensor = xp.clip(xp.concat([own, xp.sin(angles)], axis=-1), -1.0, 1.0)
        return actions


def _shares_the_frame(scenario: Scenario) -> bool:
    """Whether the model keeps the paper's constraint Σ (tb + to) ≤ T."""
    variables = checked_variables(scenario)
    channels, vectors = probe_of(scenario)
    with np.errstate(all="ignore"):
        used, available = run_steps(scenario, channels, variables.split(vectors))[1].get("time", (0, 0))
    papers = (vectors * variables.entries_of(*_TIMES)).sum(-1, keepdims=True)
    from_zero = not variables.low[variables.entries_of(*_TIMES)].any()
    return (
        from_zero
        and np.shape(used) == papers.shape
        and np.allclose(used, papers, atol=0)
        and np.array_equal(available, scenario.frame_duration)
    )


class ModelObserver(Observer):
    """The parts of `RisMec-v0`, for each node's first antenna, and then every link in full under its own name."""

    def __init__(self, scenario: Scenario) -> None:
        amplitudes = link_amplitudes(scenario)
        self.link_scales = {}
        for name, shape in scenario.link_shapes.items():
            if link := scenario.further_links.get(name):
                scale = np.sqrt(link.power + np.abs(link.mean) ** 2)
            else:
                scale = amplitudes[name].reshape(-1, *(1,) * (len(shape) - 1))
            self.link_scales[name] = np.full(shape, np.where(scale > 0, scale, 1))
        super().__init__(scenario)

    def _further_sizes(self) -> dict[str, int]:
        return {name: 2 * scales.size for name, scales in self.link_scales.items()}

    def observe(self, frame: Frame) -> Array:
        channels = frame.channels
        observation = self.observe_channels(first_antennas(channels), self.scales)
        for name, scales in self.link_scales.items():
            pairs = observation[:, self.parts[name]]
            entries = np.ascontiguousarray(getattr(channels, name)).reshape(len(pairs), -1).view(float)
            np.multiply(entries, 1 / scales.repeat(2), pairs, casting="same_kind")
        return np.clip(observation, -OBSERVATION_LIMIT, OBSERVATION_LIMIT, observation)

    def observe_tensors(self, channels: Channels) -> Tensor:
        """`observe` for rows of tensors, on their device."""
        xp = namespace(channels.g_pu)
        direct, cascades = tensor_paths(first_antennas(channels))
        sizes = xp.abs(direct)
        direct_scale, cascade_scale = array_like(np.array(self.scales), sizes)
        cascades = cascades * (xp.where(sizes > 0, direct.conj() / sizes, 1) / cascade_scale)[..., None]
        means = xp.sqrt(squared(cascades)).sum(-1) / max(self.scenario.num_elements, 1)
        scaled = (getattr(channels, name) / array_like(scales, sizes) for name, scales in self.link_scales.items())
        pairs = [xp.view_as_real(part.resolve_conj()).flatten(1) for part in (cascades / self._shrink, *scaled)]
        return xp.clip(xp.concat([sizes / direct_scale, means, *pairs], axis=1), -OBSERVATION_LIMIT, OBSERVATION_LIMIT)

    def channels_in(self, observations: ArrayOrTensor) -> Channels:
        """The channels behind rows of observations, which may be a tensor."""
        found = {}
        for name, scales in self.link_scales.items():
            pairs = observations[:, self.parts[name]]
            entries = (pairs[:, ::2] + 1j * pairs[:, 1::2]).reshape(len(pairs), *scales.shape)
            found[name] = entries * array_like(scales, observations)
        return named_links(cast(dict[str, Array], found))


def tensor_paths(channels: Channels) -> tuple[Tensor, Tensor]:
    """For rows of single-antenna links: the 2K direct links (rows, 2K), and their cascades (rows, 2K, N)."""
    xp = namespace(channels.g_pu)
    down = channels.g_pi.conj()[:, None] * channels.g_iu
    up = channels.h_ui.conj() * channels.h_im[:, None]
    return xp.concat([channels.g_pu, channels.h_um], axis=1), xp.concat([down, up], axis=1)


def first_antennas(channels: Channels) -> Channels:
    """The six links between the first antennas of their nodes."""
    pairs = zip(links(channels), channels.layout.values(), strict=True)
    firsts = (link[..., *(0 if axis in ANTENNAS else slice(None) for axis in axes)] for link, axes in pairs)
    return from_links([np.ascontiguousarray(link) if isinstance(link, np.ndarray) else link for link in firsts])


class RisMecModelEnv(RisMecEnv):
    """One frame of the scenario's `Model`, whichever that is.

    >>> import gymnasium
    >>> env = gymnasium.make("rismec_env:RisMecModel-v0", scenario={"model": "edge-server"})
    >>> _ = env.reset(seed=0)
    >>> env.action_space.shape, "server_violation" in env.step(np.zeros(60))[4]
    ((60,), True)

    The action 0 gives each variable its typical value, and −1 and 1 its bounds. The reward is the objective as a
    multiple of that action's usual one, or minus the violation. `objective` defaults to the model's own.
    docs/own-model.md has the layouts, and `RisMecEnv` the other arguments.
    """

    takes_any_model = True

    def __init__(self, scenario: ScenarioLike = None, *, objective: str | None = None, **options: Any) -> None:
        for name in ("phases", "allocation", "battery", "episode"):
            if options.get(name):
                raise InputError(f"{ID} plays one frame, and its action is the model's variables: it takes no {name}")
        if objective == VECTOR:
            raise InputError(f'{ID} has one reward: the objective "vector" needs RisMec-v0')
        network = as_scenario(scenario)
        super().__init__(network, objective=objective or usual_objective(network), **options)

    def _build_rules(self, scenario: Scenario) -> Rules:
        coder = ModelCoder(scenario)
        self._build_reward(scenario)  # which refuses an objective that does not fit
        unit = np.array(typical_value(scenario, self.options["objective"]))
        reward = self._build_reward(scenario, lambda frame: unit)
        return Rules(scenario, coder, ModelObserver(scenario), reward, self._build_source(scenario))


def typical_value(scenario: Scenario, objective: str) -> float:
    """The objective's mean at the variables' typical values, feasible or not, on some fixed draws."""
    variables = checked_variables(scenario)
    channels, vectors = probe_of(scenario)
    with np.errstate(all="ignore"):
        outcome, _ = run_steps(scenario, channels, variables.split(np.full(vectors.shape, variables.typical)))
        value = float(OBJECTIVES[objective].value(outcome, None, None).mean())
    return value if 0 < value < math.inf else OBJECTIVES[objective].unit


class RisMecModelVectorEnv(RisMecVectorEnv):
    env_class = RisMecModelEnv
