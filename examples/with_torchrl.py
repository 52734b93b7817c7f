"""TorchRL's PPO loss, on the natively batched env."""

import gymnasium
import torch
from common import ENV_ID, LOG_STD, ROLLOUT_STEPS, SCENARIO, STEPS, report
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss


class WithoutOutcomes(gymnasium.vector.VectorWrapper):
    """TorchRL cannot read a `final_info` that holds one number for each env, and training needs none of it."""

    autoreset_mode = gymnasium.vector.AutoresetMode.SAME_STEP

    def step(self, actions):
        *step, info = self.env.step(actions)
        return *step, {"final_obs": info["final_obs"]}


torch.manual_seed(0)
env = GymWrapper(WithoutOutcomes(gymnasium.make_vec(ENV_ID, ROLLOUT_STEPS, scenario=SCENARIO)))
env.set_seed(0)
inputs, outputs = env.observation_spec["observation"].shape[-1], env.action_spec.shape[-1]

mean = MLP(inputs, outputs, num_cells=[64, 64])
for parameter in mean[-1].parameters():  # the last layer, so that training starts at the action 0
    torch.nn.init.zeros_(parameter)
gaussian = torch.nn.Sequential(mean, AddStateIndependentNormalScale(outputs, init_value=LOG_STD))
actor = ProbabilisticActor(
    TensorDictModule(gaussian, ["observation"], ["loc", "scale"]),
    in_keys=["loc", "scale"],
    distribution_class=IndependentNormal,
    default_interaction_type="random",
    return_log_prob=True,
)
critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]), in_keys=["observation"])
loss = ClipPPOLoss(actor, critic, entropy_bonus=False, normalize_advantage=True)
optimiser = torch.optim.Adam(loss.parameters(), lr=2e-4)
falling_rate = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, total_iters=STEPS // ROLLOUT_STEPS)


@torch.no_grad()
def act(observations):
    return mean(torch.as_tensor(observations)).numpy()


report("torchrl", "before", act)
for _ in range(STEPS // ROLLOUT_STEPS):
    with torch.no_grad():
        batch = critic(env.rollout(1, actor).reshape(-1))
    # An episode is one frame, so the return is the reward.
    batch["value_target"] = batch["next", "reward"].float()
    batch["advantage"] = batch["value_target"] - batch["state_value"]
    for _ in range(4):
        for rows in torch.randperm(len(batch)).split(256):
            losses = loss(batch[rows])
            optimiser.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimiser.step()
    falling_rate.step()
report("torchrl", "after", act)
