"""The oracle for a loop over single draws.

Making arrays and checking their types takes as long as a draw's search. So each thread keeps them for its last
scenario, and runs the kernels of `best_known` on them, to the same answer.
"""

import threading

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation import scaling
from baselines.allocation.solve import compiled_solver, solver_kernel
from baselines.goals import Goal
from baselines.phases.bound import ANGLES, best_gains, bound_unit, bounding_problems
from baselines.phases.multistart import Effort, search_rows
from baselines.phases.search import fitted, new_scratch, spare_starts
from baselines.solution import Solution
from rismec_env import Channels, Scenario
from rismec_env.decision import ALLOCATION_FIELDS
from rismec_env.devices.accounting import PLAN
from rismec_env.devices.scaled import scale_rows
from rismec_env.envs.frame import Frame
from rismec_env.jit import prepared
from rismec_env.model import TOLERANCE, outcome_at
from rismec_env.objective import require_demand
from rismec_env.propagation.channels import from_links, links
from rismec_env.propagation.gains import cascade_form, power_gains
from rismec_env.propagation.surface import applied_phases
from rismec_env.shapes import link_shapes

MOST_LINK_ELEMENTS = 20_000  # past this K·N, the search dwarfs the rest and its arrays are too large to keep
_last = threading.local()


class _Desk:
    def __init__(self, scenario: Scenario, goal: Goal, effort: Effort) -> None:
        require_demand(scenario, goal.objective)
        self.scenario, self.goal = scenario, goal
        count, records, effort = scenario.num_devices, scenario.records, fitted(scenario, effort)
        self.channels = from_links([np.zeros((1, *shape), complex) for shape in link_shapes(scenario.sizes).values()])
        self.cascades, frame = cascade_form(self.channels), Frame(self.channels)
        self.gains, self.products, self.hopeless = np.ones((1, 2 * count)), np.ones((1, count)), np.zeros(1, bool)
        self.phases, self.unit = np.zeros((1, scenario.num_elements)), bound_unit(scenario, goal)
        bounding = bounding_problems(scenario, frame, self.gains, goal)
        searched, final = (scaling.build(scenario, frame, self.gains, goal) for _ in range(2))
        self.fresh = [
            (part.view(np.uint8), part.view(np.uint8).copy()) for p in (bounding, searched, final) for part in p[1:]
        ]
        self.bounding, self.final = (pr.Problems(records[0], p.devices[0], p.tasks[0]) for p in (bounding, final))
        # Views, because looking up a record's field is slow.
        self.statuses = [problems.tasks["status"] for problems in (bounding, searched, final)]
        self.bits, self.energy = bounding.tasks["bits"], bounding.tasks["energy"]
        self.snr, self.plans = bounding.devices["snr"], np.empty(count, PLAN)
        self.planned = [(name, self.plans[name]) for name in ALLOCATION_FIELDS]
        self.plans["execution_time"], self.plans["beacon_power"] = scenario.frame_duration, scenario.max_beacon_power

        scratch, spare = new_scratch(scenario, scenario.num_elements), spare_starts(scenario, effort)[None]
        self.find_best_gains = prepared(best_gains, *self.cascades, np.empty(ANGLES), self.gains, self.products)
        self.scale_bounding, self.scale_final = (
            prepared(scale_rows, records, self.gains, problems.devices) for problems in (bounding, final)
        )
        self.solve_bounding, self.solve_final = (
            prepared(solver_kernel(scenario), *problem, scratch.space) for problem in (self.bounding, self.final)
        )
        given = compiled_solver(scenario), searched, self.cascades, None, spare, self.hopeless, scratch, effort
        self.search = prepared(search_rows, *given, self.phases)

    def solve(self, channels: Channels) -> Solution | None:
        scenario = self.scenario
        for kept, given in (*self.fresh, *zip(links(self.channels), links(channels), strict=True)):
            kept[...] = given
        cascade_form(self.channels, self.cascades)
        self.find_best_gains()
        self.scale_bounding()
        self.snr *= self.products
        self.solve_bounding()
        if (status := self.statuses[0].item()) != pr.SOLVED:
            return Solution(False, None, None, "compiled", upper_bound=0.0) if status == pr.INFEASIBLE else None
        bound = self.unit * self.bits.item() / (self.energy.item() if self.goal.objective == "efficiency" else 1)

        self.search()
        phases = applied_phases(scenario, self.phases % (2 * np.pi))
        self.gains[...] = power_gains(scenario, self.channels, phases)
        self.scale_final()
        self.solve_final()
        statuses = self.statuses[1].item(), self.statuses[2].item()
        if statuses[1] != pr.SOLVED or statuses[0] == pr.NOT_CONVERGED:
            return None if pr.NOT_CONVERGED in statuses else Solution(False, None, None, "compiled", upper_bound=bound)
        decision = scaling.decision_of(scenario, phases[0], self.final.devices, None)
        for name, column in self.planned:
            column[...] = getattr(decision, name)
        outcome = outcome_at(scenario.records, self.gains, self.plans)
        if outcome.violation > TOLERANCE:
            return None
        return Solution(
            True, decision, outcome, "compiled", scaling.multipliers_of(scenario, self.goal, self.final), bound
        )


def quick_answer(scenario: Scenario, channels: Channels, goal: Goal, effort: Effort) -> Solution | None:
    """For channels that fit the scenario. None leaves batches, rarer goals and any trouble to `best_known`."""
    if channels.batch_shape or scenario.has_antennas or goal.objective not in ("efficiency", "throughput"):
        return None
    if scenario.num_devices * scenario.num_elements > MOST_LINK_ELEMENTS:
        return None
    if getattr(_last, "asked", None) != (scenario, goal, effort):  # a first call may be the only one
        _last.asked, _last.desk = (scenario, goal, effort), None
        return None
    desk: _Desk = _last.desk or _Desk(scenario, goal, effort)
    _last.desk = desk
    return desk.solve(channels)
