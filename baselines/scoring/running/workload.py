from baselines.scoring.running.workers import Workload, require_finishable  # noqa: F401  # FORWARD
