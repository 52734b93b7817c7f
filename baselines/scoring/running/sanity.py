# FORWARD: validation.py takes these from baselines.scoring.metrics instead.
from baselines.scoring.metrics import HOPELESS_LOSS as HOPELESS_OUTAGE_RATE  # noqa: F401
from baselines.scoring.metrics import Metrics, metrics_for
from baselines.scoring.running.draws import Draws
from baselines.scoring.running.results import Results


def _metrics(results: Results) -> Metrics:
    return metrics_for("queue" if results.tally else "one-frame", "efficiency")


def outage_rate(results: Results) -> float:
    return _metrics(results).loss_rate(results)


def warn_if_hopeless(draws: Draws, reference: Results, what: str) -> None:
    _metrics(reference).warn_if_hopeless(draws, reference, what)
