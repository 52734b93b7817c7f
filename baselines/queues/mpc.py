from baselines.queues.schedulers import mpc  # noqa: F401  # FORWARD
