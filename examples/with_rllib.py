"""RLlib's PPO with several env runners. Set RAY_ADDRESS to spread them over a running Ray cluster."""

import os
import tempfile
from pathlib import Path

import gymnasium
import torch
from common import ENV_ID, LOG_STD, ROLLOUT_STEPS, SCENARIO, STEPS, report

ON_CLUSTER = "RAY_ADDRESS" in os.environ
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
if not ON_CLUSTER:
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on every system, this keeps Ray on 127.0.0.1
    # Even with usage statistics off, Ray asks cloud metadata servers where it runs unless it finds this file.
    home = tempfile.TemporaryDirectory()
    os.environ.setdefault("XDG_CACHE_HOME", str(Path.home() / ".cache"))  # where the compiled solvers stay
    os.environ["HOME"] = home.name
    Path(home.name, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")

import ray  # noqa: E402 - Ray reads the settings above when it is imported
from ray.rllib.algorithms.ppo import PPOConfig  # noqa: E402
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig  # noqa: E402
from ray.tune import register_env  # noqa: E402

ray.init(**({} if ON_CLUSTER else {"address": "local", "include_dashboard": False, "num_cpus": 3, "num_gpus": 0}))


def make_envs(config, name=ENV_ID, scenario=SCENARIO):
    """The natively batched env. RLlib expects it to reset in the step after an episode's end."""
    return gymnasium.make_vec(name, config["num_envs"], scenario=scenario, autoreset_mode="NextStep")


register_env("rismec", make_envs)
algorithm = (
    PPOConfig()
    .environment("rismec", normalize_actions=False)
    .env_runners(
        num_env_runners=int(os.environ.get("ENV_RUNNERS", 2)),
        num_envs_per_env_runner=64,
        gym_env_vectorize_mode="vector_entry_point",
    )
    .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64], vf_share_layers=False, free_log_std=True))
    .training(
        gamma=0.0,
        lr=[[0, 3e-4], [STEPS, 0.0]],
        train_batch_size_per_learner=ROLLOUT_STEPS,
        minibatch_size=256,
        num_epochs=4,
        use_kl_loss=False,
    )
    .debugging(seed=0, log_level="ERROR")
    .build_algo()
)

# RLlib has no settings for the first actions. With a last layer of zeros, training starts at the action 0.
weights = algorithm.get_weights()
for name, values in weights["default_policy"].items():
    if name.startswith("pi.net."):
        values[:] = 0
weights["default_policy"]["pi.log_std"][:] = LOG_STD
algorithm.learner_group.set_weights(weights)
algorithm.env_runner_group.sync_weights(from_worker_or_learner_group=algorithm.learner_group, inference_only=True)


@torch.no_grad()
def act(observations):
    output = algorithm.get_module().forward_inference({"obs": torch.as_tensor(observations)})
    return output["action_dist_inputs"].chunk(2, -1)[0].numpy()


report("ray", "before", act)
for _ in range(STEPS // ROLLOUT_STEPS):
    algorithm.train()
report("ray", "after", act)
algorithm.stop()
ray.shutdown()
