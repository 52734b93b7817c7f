from baselines.scoring.metrics import total_estimates  # noqa: F401  # FORWARD
from baselines.scoring.statistics import ratio_of_totals  # noqa: F401  # FORWARD
