"""Tianshou's PPO."""

import gymnasium
import numpy as np
import torch
from common import ENV_ID, LOG_STD, ROLLOUT_STEPS, SCENARIO, STEPS, report
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory, LRSchedulerFactoryLinear
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic

torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002 - Tianshou shuffles with the global generator
env = gymnasium.make(ENV_ID, scenario=SCENARIO)
envs = DummyVectorEnv([lambda: gymnasium.make(ENV_ID, scenario=SCENARIO)] * 64)
envs.seed(0)


def body():
    return Net(state_shape=env.observation_space.shape, hidden_sizes=[64, 64], activation=torch.nn.Tanh)


actor = ContinuousActorProbabilistic(preprocess_net=body(), action_shape=env.action_space.shape, unbounded=True)
torch.nn.init.constant_(actor.sigma_param, LOG_STD)
for parameter in actor.mu.parameters():  # the last layer, so that training starts at the action 0
    torch.nn.init.zeros_(parameter)
policy = ProbabilisticActorPolicy(
    actor=actor,
    dist_fn=lambda output: torch.distributions.Independent(torch.distributions.Normal(*output), 1),
    action_space=env.action_space,
    action_scaling=False,
)
falling_rate = LRSchedulerFactoryLinear(
    max_epochs=1, epoch_num_steps=STEPS, collection_step_num_env_steps=ROLLOUT_STEPS
)
algorithm = PPO(
    policy=policy,
    critic=ContinuousCritic(preprocess_net=body()),
    optim=AdamOptimizerFactory(lr=2e-4).with_lr_scheduler_factory(falling_rate),
    gamma=0.0,
    eps_clip=0.2,
    ent_coef=0.0,
)


@torch.no_grad()
def act(observations):
    return actor(observations)[0][0].numpy()


report("tianshou", "before", act)
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(algorithm, envs, VectorReplayBuffer(ROLLOUT_STEPS, len(envs))),
        max_epochs=1,
        epoch_num_steps=STEPS,
        collection_step_num_env_steps=ROLLOUT_STEPS,
        update_step_num_repetitions=4,
        batch_size=256,
        show_progress=False,
        verbose=False,
    )
)
report("tianshou", "after", act)
