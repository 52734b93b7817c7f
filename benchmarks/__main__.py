"""Run the speed and accuracy benchmarks, or the ones that are named, and print a Markdown table."""

import sys

from tabulate import tabulate
from threadpoolctl import threadpool_limits

from baselines import score_policy
from baselines.threads import using_jobs
from benchmarks import accuracy, antennas, certificate, coverage, edge, files, models, outside, priced, queues, speed
from rismec_env.errors import require_choice

BENCHMARKS = {
    name: job
    for module in (speed, files, accuracy, edge, antennas, outside, models, coverage, certificate, priced, queues)
    for name, job in module.BENCHMARKS.items()
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    for name in names:
        require_choice("benchmark", name, BENCHMARKS)
    score_policy(baselines=["focus"], draws=2, cache=False)  # compiles the solvers
    rows = []
    for name in names:
        print(f"running {name}", file=sys.stderr)
        with threadpool_limits(1), using_jobs(1):
            for row in BENCHMARKS[name]():
                print(*row, sep=": ", file=sys.stderr, flush=True)  # some take long
                rows.append(row)
    print(tabulate(rows, ("what", "measured"), "github"))
