from baselines.solvers.oracle import robust_oracle  # noqa: F401  # FORWARD
