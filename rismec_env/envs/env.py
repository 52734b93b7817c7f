"""The Gymnasium environment."""

import dataclasses
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from rismec_env.decision import Decision
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import Observer
from rismec_env.envs.specs import FixedOption, PlainSpec
from rismec_env.errors import InputError, require_choice
from rismec_env.family import Family
from rismec_env.jit import Array
from rismec_env.limits import plain
from rismec_env.matplotlib_setup import import_matplotlib
from rismec_env.model import Outcome
from rismec_env.objective import Reward
from rismec_env.propagation.channels import Channels, as_batch, require_fit
from rismec_env.propagation.sources import ChannelsLike, ChannelSource
from rismec_env.scenario import Scenario, ScenarioLike, as_scenario, differences


class Rules(NamedTuple):
    """All that an env builds from its scenario and options."""

    scenario: Scenario
    coder: ActionCoder
    observer: Observer
    reward: Reward
    source: ChannelSource
    family: Family | None = None  # if each episode is a new network, of which `scenario` is the template


class Played(NamedTuple):
    """A step, with one row for each episode."""

    frame: Frame
    decision: Decision
    outcome: Outcome


class RisMecEnv(gymnasium.Env[Array, Array]):
    """Choose the RIS's phases and the devices' allocations, one frame at a time.

    >>> import gymnasium
    >>> env = gymnasium.make("rismec_env:RisMec-v0")
    >>> observation, _ = env.reset(seed=0)
    >>> observation.shape, env.action_space.shape
    ((336,), (61,))
    >>> _, reward, terminated, _, info = env.step(env.action_space.sample())
    >>> terminated, (reward > 0) == info["feasible"]
    (True, True)

    ## Action: `Box(−1, 1)`, clipped

    | entries  | meaning                                                                       |
    | -------- | ----------------------------------------------------------------------------- |
    | 2N or 2K | a (real, imaginary) pair for each element, or a steering weight for each link |
    | K        | share of the spare time, for backscatter                                      |
    | K        | active time (none up to 0.5)                                                  |
    | K        | reflection coefficient ρ                                                      |
    | K        | transmit power, from 0 to 1 W                                                 |
    | K        | CPU frequency, from 0 to f_max                                                |
    | 1        | share of the spare time left idle (none up to 0)                              |

    With several beacon antennas, a (real, imaginary) pair for each follows the phases' entries.

    ## Observation: float32

    The 2K links are beacon → device and then device → server. Each value is divided by its link's root mean
    square in the scenario, and the cascade's entries also by N rounded down to a power of two.

    | entries  | meaning                                                                       |
    | -------- | ----------------------------------------------------------------------------- |
    | 2K       | the direct link's magnitude                                                   |
    | 2K       | the cascade's mean magnitude                                                  |
    | 2K·N·2   | the cascade, turned back by the direct link's phase, as (real, imaginary)     |
    | K, K, 1  | with batteries: level over capacity, demand over its mean, share of frames left |

    ## Reward

    The objective where the decision is feasible, else minus the violation, in [−1, 0).

    ## Arguments

    - `scenario`: a `Scenario`, a file or a shipped name.
    - `objective`: "efficiency" (Gbit/J), "throughput" (Mbit) or "vector" (Mbit, −mJ).
    - `phases`: "element" or "steered". `allocation`: "demand_first" or "raw".
    - `battery`: episodes of `scenario.num_frames` frames, where the default is one.
    - `channels`: a file, a `Channels`, or a model `(scenario, rng, count) -> Channels`. Of a file or a
      `Channels`, the env draws from the part `split`. `channel_axes` and `channel_links` are for `Channels.load`.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    coder_class = ActionCoder
    spec: Any = PlainSpec()
    objective, phases, allocation, battery, split, channel_axes = (FixedOption() for _ in range(6))

    def __init__(
        self,
        scenario: ScenarioLike = None,
        *,
        objective: str = "efficiency",
        phases: str = "element",
        allocation: str = "demand_first",
        battery: bool = False,
        channels: ChannelsLike = None,
        split: str = "train",
        channel_axes: str | None = None,
        render_mode: str | None = None,
        channel_links: Any = None,
    ) -> None:
        if render_mode is not None:
            require_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.options: dict[str, Any] = {"objective": objective, "phases": phases, "allocation": allocation}
        self.options |= {"battery": bool(battery), "channels": channels, "split": split, "channel_axes": channel_axes}
        self.options["channel_links"] = channel_links
        self.rules = self._next_rules = self._build_rules(as_scenario(scenario))
        self.episodes = self._episodes_for(self.rules)
        self.observation_space, self.action_space = self.rules.observer.space, self.rules.coder.space
        if objective == "vector":
            self.reward_space, self.reward_dim = self.rules.reward.vector_space(), 2
        self.played: Played | None = None
        self._observation: Array | None = None
        self._window: Any = None

    def _build_coder(self, scenario: Scenario) -> ActionCoder:
        return self.coder_class(scenario, self.options["phases"], self.options["allocation"])

    def _build_rules(self, scenario: Scenario) -> Rules:
        options, battery = self.options, self.options["battery"]
        reward, coder = Reward(scenario, options["objective"], battery), self._build_coder(scenario)
        source = ChannelSource(
            scenario, options["channels"], options["split"], options["channel_axes"], options["channel_links"]
        )
        return Rules(scenario, coder, Observer(scenario, battery), reward, source)

    def _episodes_for(self, rules: Rules) -> Episodes:
        return Episodes(rules.source, self.options["battery"], rules.family)

    def reward(self, frame: Frame, outcome: Outcome) -> Array:
        """One for each episode of the batch."""
        return self.rules.reward(outcome)

    @property
    def scenario(self) -> Scenario:
        """The network. Another one with the same spaces can be assigned, and holds from the next episode on."""
        return self.scenario_of(0)

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        rules = self._build_rules(as_scenario(scenario))
        self._episodes_for(rules)  # refuses now what the next reset would
        if (rules.observer.space, rules.coder.space) != (self.rules.observer.space, self.rules.coder.space):
            changed = ", ".join(differences(self.scenario, rules.scenario))
            raise InputError(f"a scenario with another {changed} has other spaces: make a new env for it")
        self._next_rules = rules
        if self.spec is not None:
            kept = {k: v for k, v in self.spec.kwargs.items() if k not in ("num_devices", "num_elements", "ranges")}
            self.spec = dataclasses.replace(self.spec, kwargs=kept | {"scenario": rules.scenario})

    def scenario_of(self, row: int) -> Scenario:
        """Of one episode of the batch, since a family's differ."""
        drawn = self._next_rules.family is not None and hasattr(self.episodes, "frame") and self.frame.networks
        return drawn.scenario(row) if drawn else self._next_rules.scenario

    @property
    def channels(self) -> Channels:
        """The current frame's channels: the estimate under `csi_error`."""
        return self.frame.channels[0]

    @property
    def frame(self) -> Frame:
        """What a controller knows now, as a batch."""
        if not hasattr(self.episodes, "frame"):
            raise ResetNeeded("call reset first: there are no channels yet")
        return self.episodes.frame

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Draw new channels, or take the one draw in `options["channels"]`."""
        super().reset(seed=plain(seed))
        self._observation, self.played = self.begin(self.np_random, 1, options)[0], None
        if self.render_mode == "human":
            self.render()
        return self._observation.copy(), {}

    def begin(self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None) -> Array:
        """Start a batch of episodes, and return their observations."""
        channels = self._given_channels(options, count)
        if self.rules is not self._next_rules:
            self.rules, self.episodes = self._next_rules, self._episodes_for(self._next_rules)
        self.episodes.start(rng, count, channels)
        return self.rules.observer.observe(self.episodes.frame)

    def advance(self, actions: Any, batch_shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Outcome, Array]:
        """Play one frame of the batch, for its outcome and rewards."""
        frame, coder = self.frame, self.rules.coder
        decision = coder.decode(coder.checked(actions, batch_shape), frame)
        self.played = Played(frame, decision, self.episodes.apply(decision, rng))
        return self.played.outcome, self.reward(frame, self.played.outcome)

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        episodes = self.episodes
        if episodes.battery and self.frame and not episodes.running:
            raise ResetNeeded("the episode has ended: call reset before the next step")
        outcome, rewards = self.advance(action, (), self.np_random)
        if episodes.battery or self._observation is None:
            self._observation = self.rules.observer.observe(episodes.frame)[0]
        info = episodes.report(outcome, 0)
        info["feasible"] = bool(info["feasible"])
        info["failed_constraint"] = "" if info["feasible"] else outcome.failed_constraint[0]
        if self.render_mode == "human":
            self.render()
        reward = rewards[0]
        return (
            self._observation.copy(),
            reward if reward.ndim else float(reward),
            not episodes.running,
            False,
            info,
        )

    def decode(self, action: Array) -> Decision:
        """The decision that `action` stands for in the current frame."""
        return self.rules.coder.decode(self.rules.coder.checked(action, ()), self.frame)[0]

    def encode(self, decision: Decision) -> Array:
        """The action nearest to `decision` in the current frame. Steering weights have no such inverse."""
        return np.asarray(self.rules.coder.encode(decision, self.frame)[0])

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn("render needs a render_mode, as in gymnasium.make(..., render_mode='rgb_array')")
            return None
        import_matplotlib()
        from rismec_env.envs import rendering

        frame, decision, outcome = self.played or (self.frame, None, None)
        if self.render_mode == "rgb_array":
            return rendering.picture(self.rules.scenario, frame, decision, outcome)
        self._window = rendering.show(
            self._window, self.rules.scenario, frame, decision, outcome, 1 / self.metadata["render_fps"]
        )
        return None

    def close(self) -> None:
        if self._window is not None:
            from rismec_env.envs import rendering

            rendering.close(self._window)
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None}

    def _given_channels(self, options: dict[str, Any] | None, count: int) -> Channels | None:
        if not options:
            return None
        for key in options:
            require_choice("reset option", key, ["channels"])
        require_fit(self._next_rules.scenario, options["channels"])
        batch = as_batch(options["channels"])
        if len(batch) not in (1, count):
            raise InputError(f"options['channels'] holds {len(batch)} draws, but the env takes {count}")
        return batch[np.arange(count) % len(batch)]
