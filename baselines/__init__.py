"""Solvers for the RIS-aided edge network, and scoring against them. Importing it registers the phases-only ids."""

from baselines.allocation.solve import solve_allocation
from baselines.certificate.certify import certify
from baselines.envs import TchebycheffReward, TchebycheffVectorReward
from baselines.envs.multi_agent import parallel_env
from baselines.queues.hindsight import solve_hindsight
from baselines.queues.priced import solve_priced
from baselines.scoring.dataset import export_dataset
from baselines.scoring.evaluation import score_policy
from baselines.scoring.methods import Baseline
from baselines.scoring.multistart import solve_multistart
from baselines.scoring.reports.report import Report, load_summary
from baselines.scoring.running.policies import Policy
from baselines.scoring.suite import score_suite
from baselines.solution import Solution
from baselines.solvers.algorithm2 import solve_algorithm2
from baselines.solvers.oracle import solve_oracle
from rismec_env.errors import SolverError

__all__ = [
    "Baseline",
    "Policy",
    "Report",
    "Solution",
    "SolverError",
    "TchebycheffReward",
    "TchebycheffVectorReward",
    "certify",
    "export_dataset",
    "load_summary",
    "parallel_env",
    "score_policy",
    "score_suite",
    "solve_algorithm2",
    "solve_allocation",
    "solve_hindsight",
    "solve_multistart",
    "solve_oracle",
    "solve_priced",
]
