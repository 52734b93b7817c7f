"""The Gymnasium environment."""

import copy
import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from rismec_env.arrays import Array
from rismec_env.decision import Decision
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.episode_kinds import EPISODE_KINDS, ONE_FRAME
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import Observer
from rismec_env.envs.rewards import VECTOR, ObjectiveReward, Reward, RewardFunction, UserReward, VectorReward
from rismec_env.envs.specs import FixedOption, PlainSpec
from rismec_env.errors import InputError, require_choice
from rismec_env.family import Family
from rismec_env.files.channel_flags import AxesLike, LinksLike
from rismec_env.matplotlib_setup import import_matplotlib
from rismec_env.outcome import CONSTRAINTS, Outcome
from rismec_env.propagation.channels import Channels, as_batch, require_fit
from rismec_env.propagation.sources import ChannelsLike, ChannelSource
from rismec_env.scenario import Scenario, ScenarioLike, as_scenario, differences
from rismec_env.sizes import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESET_OPTIONS = ("channels",)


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


Shown = Played | tuple[Frame, None, None]  # before the first step there is only the frame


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
    `observation_parts(env.observation_space)` gives each part's slice.

    | part           | entries | meaning                                                                   |
    | -------------- | ------- | ------------------------------------------------------------------------- |
    | `direct`       | 2K      | the direct link's magnitude                                               |
    | `cascade_mean` | 2K      | the cascade's mean magnitude                                              |
    | `cascades`     | 2K·N·2  | the cascade, turned back by the direct link's phase, as (real, imaginary) |

    Antennas and episodes of several frames add parts, which docs/environment.md lists.

    ## Reward

    The objective where the decision is feasible, else minus the violation, in [−1, 0). For constrained RL,
    `info["cost"]` is 0 where it is feasible, and else the violation.

    ## Arguments

    - `scenario`: a `Scenario`, a file or a shipped name.
    - `objective`: "efficiency" (Gbit/J), "throughput" (Mbit) or "vector" (Mbit, −mJ).
    - `phases`: "element" or "steered". `allocation`: "demand_first" or "raw".
    - `reward`: a function `(scenario, outcome)` with one value for each row of the outcome, or its "module:name".
      The outcome has the entries of `info` as attributes. It takes the place of the objective and of the penalty.
    - `episode`: "one-frame", or "battery" for `scenario.num_frames` frames. `battery=True` says the latter too.
    - `channels`: a file, a `Channels`, or a model `(scenario, rng, count) -> Channels`. Of a file or a
      `Channels`, the env draws from the part `split`. `channel_axes` and `channel_links` are for `Channels.load`.
    - `numeric_info`: give `info["failed_constraint"]` as a number, for wrappers that turn `info` into tensors.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    coder_class = ActionCoder
    needs_demand = True  # its actions and rewards rest on each frame's `min_bits`
    takes_any_model = False  # whether its actions are those of whichever `Model` the scenario has
    scenarios: tuple[Scenario, ...] = ()  # those that it plays in turn, if it has several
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
        channel_axes: AxesLike = None,
        render_mode: str | None = None,
        channel_links: LinksLike = None,
        reward: RewardFunction | str | None = None,
        episode: str | None = None,
        numeric_info: bool = False,
    ) -> None:
        if render_mode is not None:
            require_choice("render_mode", render_mode, self.metadata["render_modes"])
        if battery and episode not in (None, "battery"):
            raise InputError(f"battery=True does not go with episode={episode!r}")
        episode = "battery" if battery else episode or ONE_FRAME.name
        require_choice("episode", episode, EPISODE_KINDS)
        self.render_mode = render_mode
        self.kind = EPISODE_KINDS[episode]
        if self.needs_demand:
            self.kind.require_demand("this env's actions serve each frame's min_bits", f"use {self.kind.env_id}")
        self.options: dict[str, Any] = {
            "objective": objective,
            "phases": phases,
            "allocation": allocation,
            "battery": episode == "battery",
            "channels": channels,
            "split": split,
            "channel_axes": channel_axes,
            "channel_links": channel_links,
            "reward": reward,
            "numeric_info": numeric_info,
        }
        self.rules = self._next_rules = self._rules(as_scenario(scenario))
        self.episodes = self._episodes_for(self.rules)
        self.observation_space = self.rules.observer.space
        self.action_space = self.rules.coder.space
        if isinstance(self.rules.reward, VectorReward):
            self.reward_space = self.rules.reward.space
            self.reward_dim = 2
        self.played: Played | None = None
        self._observation: Array | None = None
        self._window = _Window()

    def _rules(self, scenario: Scenario) -> Rules:
        """Under another model, the paper's observations and actions serve if they set all of its variables."""
        if scenario.has_papers_model or self.takes_any_model:
            return self._build_rules(scenario)
        self.kind.check(scenario)
        scenario.require_papers_variables(
            "the action of this env, and of its agents,", ": play or train on RisMecModel-v0"
        )
        papers = self.rules_for(scenario.with_papers_model, objective="throughput", channels=None, reward=None)
        return papers._replace(
            scenario=scenario, reward=self._build_reward(scenario), source=self._build_source(scenario)
        )

    def _build_rules(self, scenario: Scenario) -> Rules:
        reward = self._build_reward(scenario)
        coder = self._build_coder(scenario)
        return Rules(scenario, coder, Observer(scenario, self.kind), reward, self._build_source(scenario))

    def _build_coder(self, scenario: Scenario) -> ActionCoder:
        return self.coder_class(scenario, self.options["phases"], self.options["allocation"])

    def _build_reward(self, scenario: Scenario, unit_of: Callable[[Frame], Array] | None = None) -> Reward:
        if self.options["objective"] == VECTOR:
            if self.options["reward"] is not None:
                raise InputError('reward gives one number for each step, so it does not go with objective="vector"')
            return VectorReward(scenario, self.kind)
        usual = ObjectiveReward(scenario, self.options["objective"], unit_of)  # it also checks the objective
        return usual if self.options["reward"] is None else UserReward(scenario, self.options["reward"])

    def _build_source(self, scenario: Scenario) -> ChannelSource:
        given = (self.options[name] for name in ("channels", "split", "channel_axes", "channel_links"))
        return ChannelSource(scenario, *given)

    def _episodes_for(self, rules: Rules) -> Episodes:
        return Episodes(rules.source, self.kind, rules.family)

    def rules_for(self, scenario: Scenario, **options: object) -> Rules:
        """What this env would build for another scenario, with some of its options changed."""
        twin = copy.copy(self)
        twin.options = self.options | options
        return twin._rules(scenario)

    def adopt(self, rules: Rules, episodes: Episodes | None = None) -> None:
        """Play by `rules` from now on. Scoring also hands in the `episodes`, so that every method meets the same."""
        self.rules = self._next_rules = rules
        self.episodes = episodes or self._episodes_for(rules)

    def reward(self, frame: Frame, outcome: Outcome) -> Array:
        """One for each episode of the batch."""
        return self.rules.reward(frame, outcome)

    @property
    def scenario(self) -> Scenario:
        """The network. Another one with the same spaces can be assigned, and holds from the next episode on."""
        return self.scenario_of(0)

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        rules = self._rules(as_scenario(scenario))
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
        self._observation = self.begin(self.np_random, 1, options)[0]
        self.played = None
        if self.render_mode == "human":
            self.render()
        return self._observation.copy(), {}

    def begin(self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None) -> Array:
        """Start a batch of episodes, and return their observations."""
        channels = _given_channels(self._next_rules.scenario, options, count)
        if self.rules is not self._next_rules:
            self.adopt(self._next_rules)
        self.episodes.start(rng, count, channels)
        return self.rules.observer.observe(self.episodes.frame)

    def advance(self, actions: Array, batch_shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Outcome, Array]:
        """Play one frame of the batch, for its outcome and rewards."""
        frame = self.frame
        coder = self.rules.coder
        decision = coder.decode(coder.checked(actions, batch_shape), frame)
        self.played = Played(frame, decision, self.episodes.apply(decision, rng))
        return self.played.outcome, self.reward(frame, self.played.outcome)

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        episodes = self.episodes
        if not episodes.running and self.frame.number == episodes.length:
            raise ResetNeeded("the episode has ended: call reset before the next step")
        outcome, rewards = self.advance(action, (), self.np_random)
        if episodes.frame.number > 0 or self._observation is None:  # one frame ends on the observation it began with
            self._observation = self.rules.observer.observe(episodes.frame)[0]
        info: dict[str, Any] = episodes.report(outcome, 0)
        info["feasible"] = bool(info["feasible"])
        if self.options["numeric_info"]:
            info["failed_constraint"] = int(constraint_codes(outcome.failed_constraint)[0])
        else:
            info["failed_constraint"] = "" if info["feasible"] else outcome.failed_constraint[0]
        if self.render_mode == "human":
            self.render()
        reward = rewards[0] if rewards.ndim > 1 else float(rewards[0])
        return self._observation.copy(), reward, not episodes.running, False, info

    def decode(self, action: Array) -> Decision:
        """The decision that `action` stands for in the current frame."""
        return self.rules.coder.decode(self.rules.coder.checked(action, ()), self.frame)[0]

    def encode(self, decision: Decision) -> Array:
        """The action nearest to `decision` in the current frame. Steering weights have no such inverse."""
        if not isinstance(decision, Decision):
            raise InputError(f"encode takes a Decision, not {decision!r}. A solver gives None where none is feasible")
        return np.asarray(self.rules.coder.encode(decision, self.frame)[0])

    def render(self) -> Array | None:
        if self.render_mode is None:
            gymnasium.logger.warn("render needs a render_mode, as in gymnasium.make(..., render_mode='rgb_array')")
            return None
        if self.render_mode == "rgb_array":
            return picture(self.rules.scenario, self.shown())
        self._window.show(self.rules.scenario, self.shown(), 1 / self.metadata["render_fps"])
        return None

    def shown(self) -> Shown:
        """What a picture shows: the step played last, if there is one."""
        return self.played or (self.frame, None, None)

    def close(self) -> None:
        self._window.close()


def _given_channels(scenario: Scenario, options: dict[str, Any] | None, count: int) -> Channels | None:
    """A draw for each of `count` episodes, or None if the env is to draw its own."""
    if not options:
        return None
    for key in options:
        require_choice("reset option", key, RESET_OPTIONS)
    require_fit(scenario, options["channels"])
    batch = as_batch(options["channels"])
    if len(batch) not in (1, count):
        raise InputError(f"options['channels'] holds {len(batch)} draws, but the env takes {count}")
    return batch[np.arange(count) % len(batch)]


def constraint_codes(names: Array) -> Array:
    """For tensors, which can hold no text: 0 where feasible, and else 1 + the name's place in `CONSTRAINTS`.

    A model's further constraints share the next number.
    """
    matches = np.asarray(names)[..., None] == np.array(["", *CONSTRAINTS], object)
    return np.where(matches.any(-1), matches.argmax(-1), len(CONSTRAINTS) + 1)


def _rendering() -> ModuleType:
    """Matplotlib is loaded with the first picture."""
    import_matplotlib()
    from rismec_env.envs import rendering

    return rendering


def picture(scenario: Scenario, shown: Shown, row: int = 0) -> Array:
    """An RGB image of one episode's frame."""
    image: Array = _rendering().picture(scenario, *shown, row)
    return image


class _Window:
    """It opens with the first frame that it shows. A copy of it is closed."""

    def __init__(self) -> None:
        self.figure: Figure | None = None

    def show(self, scenario: Scenario, shown: Shown, seconds: float) -> None:
        self.figure = _rendering().show(self.figure, scenario, *shown, seconds)

    def close(self) -> None:
        if self.figure is not None:
            _rendering().close(self.figure)
            self.figure = None

    def __getstate__(self) -> dict[str, None]:
        return {"figure": None}
