"""The environments and rewards that need a solver, and making any env that is built on ours."""

from baselines.envs.phases import RisMecPhasesEnv, RisMecPhasesVectorEnv
from baselines.envs.utopia_reward import TchebycheffReward, TchebycheffVectorReward

__all__ = ["RisMecPhasesEnv", "RisMecPhasesVectorEnv", "TchebycheffReward", "TchebycheffVectorReward"]
