"""PPO's hyperparameters for RL Baselines3 Zoo, which finds them in an installed rismec by this module's name:

    python -m rl_zoo3.train --env RisMecAny-v0 --gym-packages rismec_env --conf-file agents.zoo --eval-freq -1

`--env-kwargs 'scenario:"mine.toml"'` trains on another network. The Zoo's own evaluation is off, because five draws
cannot rank two models, and because it does not get the `env_kwargs` of this file.
"""

hyperparams = {
    "RisMecAny-v0": {
        "env_kwargs": {"scenario": "paper"},  # without one, each episode is another network
        "policy": "MlpPolicy",
        "policy_kwargs": {"log_std_init": -2.5},  # the usual 0 spreads the actions over all of [-1, 1]
        "n_timesteps": 200_000,
        "n_envs": 64,
        "n_steps": 32,
        "batch_size": 256,
        "n_epochs": 4,
        "gamma": 0.0,  # an episode is one frame
        "learning_rate": "lin_2e-4",
    },
}
