"""The Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from rismec_env.actions import ActionCoder
from rismec_env.channels import Channels, as_batch, require_fit
from rismec_env.decision import Decision
from rismec_env.episodes import Episodes
from rismec_env.errors import InputError, require_choice
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.observations import Observer
from rismec_env.rewards import Reward
from rismec_env.scenario import ScenarioLike, as_scenario
from rismec_env.sources import ChannelsLike, ChannelSource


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
      `Channels`, the env draws from the part `split`. `channel_axes` is `Channels.load`'s `axes`.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    coder_class = ActionCoder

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
    ) -> None:
        if render_mode is not None:
            require_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.scenario, self.render_mode = as_scenario(scenario), render_mode
        self._reward = Reward(self.scenario, objective, battery)
        self._coder = self.coder_class(self.scenario, phases, allocation)
        self._observer = Observer(self.scenario, battery)
        self._episodes = Episodes(ChannelSource(self.scenario, channels, split, channel_axes), battery)
        self.observation_space, self.action_space = self._observer.space, self._coder.space
        if objective == "vector":
            self.reward_space, self.reward_dim = self._reward.vector_space(), 2
        self._observation: Array | None = None
        self._played: tuple[Frame, Decision, Outcome] | None = None
        self._window: Any = None

    @property
    def channels(self) -> Channels:
        """The current frame's channels: the estimate under `csi_error`."""
        return self._frame().channels[0]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Draw new channels, or take the one draw in `options["channels"]`."""
        super().reset(seed=seed)
        self._episodes.start(self.np_random, 1, self._given_channels(options, 1))
        self._observation, self._played = self._observer.observe(self._episodes.frame)[0], None
        if self.render_mode == "human":
            self.render()
        return self._observation.copy(), {}

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        episodes, frame = self._episodes, self._frame()
        if not episodes.running and episodes.battery:
            raise ResetNeeded("the episode has ended: call reset before the next step")
        decision = self._coder.decode(self._coder.checked(action, ()), frame)
        outcome = episodes.apply(decision, self.np_random)
        self._played = frame, decision, outcome
        if episodes.battery or self._observation is None:
            self._observation = self._observer.observe(episodes.frame)[0]
        info = episodes.report(outcome, 0)
        info["feasible"] = bool(info["feasible"])
        info["failed_constraint"] = "" if info["feasible"] else outcome.failed_constraint[0]
        if self.render_mode == "human":
            self.render()
        reward = self._reward(outcome)[0]
        return (
            self._observation.copy(),
            reward if reward.ndim else float(reward),
            not episodes.running,
            False,
            info,
        )

    def decode(self, action: Array) -> Decision:
        """The decision that `action` stands for in the current frame."""
        return self._coder.decode(self._coder.checked(action, ()), self._frame())[0]

    def encode(self, decision: Decision) -> Array:
        """The action nearest to `decision` in the current frame. Steering weights have no such inverse."""
        return np.asarray(self._coder.encode(decision, self._frame())[0])

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn("render needs a render_mode, as in gymnasium.make(..., render_mode='rgb_array')")
            return None
        from rismec_env import rendering

        frame, decision, outcome = self._played or (self._frame(), None, None)
        if self.render_mode == "rgb_array":
            return rendering.picture(self.scenario, frame, decision, outcome)
        self._window = rendering.show(
            self._window, self.scenario, frame, decision, outcome, 1 / self.metadata["render_fps"]
        )
        return None

    def close(self) -> None:
        if self._window is not None:
            from rismec_env import rendering

            rendering.close(self._window)
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None}

    def _frame(self) -> Frame:
        if not hasattr(self._episodes, "frame"):
            raise ResetNeeded("call reset first: there are no channels yet")
        return self._episodes.frame

    def _given_channels(self, options: dict[str, Any] | None, count: int) -> Channels | None:
        if not options:
            return None
        for key in options:
            require_choice("reset option", key, ["channels"])
        require_fit(self.scenario, options["channels"])
        batch = as_batch(options["channels"])
        if len(batch) not in (1, count):
            raise InputError(f"options['channels'] holds {len(batch)} draws, but the env takes {count}")
        return batch[np.arange(count) % len(batch)]
