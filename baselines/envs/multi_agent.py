"""Making the PettingZoo env, and turning one into the Gymnasium env that scoring plays. PettingZoo is optional."""

import copy
import sys
from importlib.util import find_spec
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import gymnasium
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Dict
from gymnasium.wrappers import TransformObservation

from baselines.envs.by_agent import OWN_INFO
from baselines.envs.making import Env, EnvLike
from baselines.envs.schedule import RisMecScheduleEnv
from rismec_env import InputError
from rismec_env.envs.rewards import RewardFunction
from rismec_env.scenario import ScenarioLike

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

ByAgent = dict[str, Any]


def parallel_env(
    scenario: ScenarioLike = "queues", *, render_mode: str | None = None, reward: RewardFunction | str | None = None
) -> "ParallelEnv":
    """`RisMecSchedule-v0` as a PettingZoo parallel env, with the agents `device_0`, `device_1` and so on.

    Each sees its own queue, battery and channels, and sets its own prices: two for each age of its waiting bits,
    and one for its stored energy. All get the same reward and the same `info["cost"]`. `state()` is the observation of
    `RisMecSchedule-v0`, for a central critic.

    `score_policy(policy, env=parallel_env(...))` scores one policy that all agents share, or a dict with one for each.
    """
    if find_spec("pettingzoo") is None:
        raise InputError("parallel_env needs PettingZoo: run pip install pettingzoo")
    from baselines.envs.parallel import RisMecParallelEnv

    return RisMecParallelEnv(RisMecScheduleEnv(scenario, render_mode=render_mode, reward=reward))


class JointEnv(gymnasium.Wrapper[ByAgent, ByAgent, Any, Any]):
    """A parallel env, with its wrappers, as a Gymnasium env whose observations and actions are dicts by agent."""

    def __init__(self, parallel: "ParallelEnv") -> None:
        super().__init__(parallel.unwrapped.central)
        self.parallel = parallel
        agents = parallel.possible_agents
        self.observation_space = Dict([(agent, parallel.observation_space(agent)) for agent in agents])
        self.action_space = Dict([(agent, parallel.action_space(agent)) for agent in agents])

    def seen_by(self, agent: str) -> Env:
        """With only that agent's observations."""
        return TransformObservation(self, itemgetter(agent), self.parallel.observation_space(agent))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        observations, infos = self.parallel.reset(seed=seed, options=options)
        return dict(observations), infos

    def step(self, action: ByAgent) -> tuple[ByAgent, float, bool, bool, ByAgent]:
        observations, rewards, terminated, truncated, infos = self.parallel.step(action)
        mean_reward = sum(rewards.values()) / len(rewards)
        # The info of `RisMecSchedule-v0`, as far as the agents' infos still hold it.
        own = [infos.get(agent, {}) for agent in self.parallel.possible_agents]
        info = {name: [one[name] for one in own] for name in (*OWN_INFO, "cost") if all(name in one for one in own)}
        if "cost" in info:
            info["cost"] = max(info["cost"])
        return dict(observations), mean_reward, all(terminated.values()), all(truncated.values()), info


def is_pettingzoo_env(env: object) -> bool:
    """Whether it is a PettingZoo env, or the function that makes ours."""
    if env is parallel_env:
        return True
    pettingzoo = sys.modules.get("pettingzoo")
    return pettingzoo is not None and isinstance(env, pettingzoo.ParallelEnv | pettingzoo.AECEnv)


def as_gymnasium_env(env: "EnvLike | ParallelEnv") -> EnvLike:
    """A PettingZoo env as a `JointEnv`, and any other as it is. It is copied, as the caller may be training on it."""
    if not is_pettingzoo_env(env):
        return env
    return _from_pettingzoo(parallel_env() if env is parallel_env else env)


def _from_pettingzoo(env: "ParallelEnv") -> EnvLike:
    from pettingzoo import AECEnv
    from pettingzoo.utils.conversions import aec_to_parallel

    from baselines.envs.parallel import RisMecParallelEnv

    if not isinstance(env.unwrapped, RisMecParallelEnv):
        raise InputError(f"the PettingZoo env {env} is not built on baselines.parallel_env")
    if type(env) is RisMecParallelEnv:
        # An env without wrappers can be rebuilt for any scenario.
        return EnvSpec("parallel_env", entry_point=_joint_env, order_enforce=False, kwargs={"scenario": env.scenario})
    twin = copy.deepcopy(env)
    twin.unwrapped.central.render_mode = None
    return JointEnv(aec_to_parallel(twin) if isinstance(twin, AECEnv) else twin)


def _joint_env(**options: Any) -> JointEnv:
    return JointEnv(parallel_env(**options))
