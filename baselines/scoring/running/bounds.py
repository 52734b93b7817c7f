from baselines.scoring.running.solving import bounds_for, certificate_task  # noqa: F401  # FORWARD
