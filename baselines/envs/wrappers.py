from baselines.envs.making import layers_of as layers_of  # FORWARD
