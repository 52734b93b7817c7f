from rismec_env.user_code import *  # noqa: F403  # FORWARD
