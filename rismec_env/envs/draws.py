from rismec_env.envs.frame import Draw as Draw  # FORWARD
