"""Running HiGHS on the calling thread alone, whatever else in the process has used it."""

import highspy
import numpy as np
from scipy import sparse

from rismec_env.arrays import Array
from rismec_env.errors import SolverError


def new_highs(options: dict[str, bool | int | float | str]) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in ({"output_flag": False} | options).items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS {highs.version()} refuses the option {name} = {value!r}")
    return highs


def run_highs(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Solve, and return the model's status. It is `kNotset` or an error if HiGHS did not get to solve.

    HiGHS keeps one scheduler for each calling thread, and refuses a run that asks for another number of threads than
    that scheduler has. So we use the scheduler of an earlier run if there is one, and leave none of our own behind.
    """
    highs.setOptionValue("threads", 1)
    refused = highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == highspy.HighsModelStatus.kNotset
    if refused:
        highs.setOptionValue("threads", 0)  # as many as the scheduler has
        highs.run()
    else:
        highs.resetGlobalScheduler(True)
    return highs.getModelStatus()


def minimise(costs: Array, rows: Array, limits: Array, upper: Array, tolerance: float) -> tuple[Array, Array] | None:
    """The x from 0 to `upper` with the least costs·x under rows·x ≤ limits, and the rows' prices. None if none."""
    highs = new_highs({"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance})
    matrix = sparse.csr_array(rows)
    highs.addVars(len(costs), np.zeros(len(costs)), upper)
    highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
    no_lower_limits = np.full(len(limits), -np.inf)
    added = highs.addRows(
        len(limits), no_lower_limits, limits, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    if added == highspy.HighsStatus.kError or run_highs(highs) != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    return np.array(solution.col_value), np.maximum(-np.array(solution.row_dual), 0)
