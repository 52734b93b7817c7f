"""Branch and cut on one draw. A box is closed once no point of it can pass the target."""

import heapq
import itertools
import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.certificate import variables as v
from baselines.certificate.devices import device_cuts, model_rows, overstated
from baselines.certificate.program import Optimum, Program, Saved
from baselines.certificate.relaxation import Relaxation
from baselines.certificate.surface import Surface, sector_rows
from baselines.certificate.variables import Box, Inequalities, link_parts
from rismec_env.arrays import Array

# These decide the time that a proof takes, not its truth.
LEAST_PART = 0.2  # of an interval that is split, so that both halves shrink
LEAST_ENERGY_PRICE = 0.05  # of the point's EE: energy that is lacking matters even where the program gives it no price
ROUNDS = 8  # of cuts for one bound
STALL = 0.1  # cuts also end once two rounds take less than this share off the surplus
PASSES = 2  # of narrowing a box before it is split
NARROWED = 3  # intervals in a pass: each costs two linear programs
NARROWED_UPLINKS = 2  # and the lower limits of this many uplink gains
UPLINK_ROUNDS = 3  # of cuts for each of those
MINOR = 0.1  # an interval with less than this share of the largest blame is left alone
SHRUNK = 0.85  # another pass is worth its time if an interval fell to this share
BROKEN = 1e-5  # a cut is added if the point breaks it by this share of its terms


def blame_for(
    problem: Relaxation, box: Box, point: Array, demand_prices: Array, energy_prices: Array, mixing_gains: Array
) -> Array:
    """A guess at what each variable's interval adds to the bound. A link's real part stands for its angle.

    `mixing_gains` is what each link gains from mixing settings of the phases.
    """
    devices = problem.devices
    blame = overstated(problem.records, problem.devices, box, point)
    blame[v.NEEDED_BITS] *= 1 + demand_prices / devices["weight"]
    blame[v.BITS] *= devices["weight"]

    harvests = [v.OWN_HARVEST, v.OTHERS_HARVEST]
    sources = [v.ABSORBED, v.DOWNLINK]
    consumed = (problem.energy * point).sum(0)
    unreal = blame[harvests + sources].sum(0)
    lacking = np.clip(consumed - devices["stored"] - point[harvests].sum(0) + unreal, 0, unreal)
    prices = energy_prices + LEAST_ENERGY_PRICE * problem.efficiency_at(point)
    blame[harvests + sources] *= prices * lacking / (unreal + 1e-100)

    gains, angles, _ = link_parts(blame)
    least, most, here = (np.sqrt(link_parts(part)[0]) for part in (box.low, box.high, point))
    radial = ((most - least) / 2 > here * np.sin(box.spread)) & (box.spread < math.pi / 2)
    gains += mixing_gains * radial
    angles += mixing_gains * ~radial
    return blame


def halves(box: Box, point: Array, blame: Array, mean_links: Array) -> tuple[Box, Box]:
    first, second = box.copy(), box.copy()
    at = variable, device = np.unravel_index(blame.argmax(), blame.shape)
    if variable in (v.DOWNLINK_REAL, v.UPLINK_REAL):
        link = (variable - v.DOWNLINK_REAL) * blame.shape[1] + device
        spread = box.spread[link]
        centre = np.angle(mean_links[link]) if spread == math.pi else box.centre[link]
        first.centre[link] = centre - spread / 2
        second.centre[link] = centre + spread / 2
        first.spread[link] = second.spread[link] = spread / 2
    else:
        margin = LEAST_PART * (box.high[at] - box.low[at])
        first.high[at] = second.low[at] = np.clip(point[at], box.low[at] + margin, box.high[at] - margin)
    return first, second


class Deadline(NamedTuple):
    """When a search must end: at a time of `time.monotonic`, or as soon as the user interrupts it."""

    time: float
    interrupted: threading.Event

    def seconds_left(self) -> float:
        return 0.0 if self.interrupted.is_set() else self.time - time.monotonic()


class Node(NamedTuple):
    bound: float
    box: Box
    cuts: Saved | None = None  # its parent's useful ones


class Tree:
    """Values are in the relaxation's unit. The target is any number: nothing rests on a decision's being worth it."""

    def __init__(self, problem: Relaxation, target: float, deadline: Deadline) -> None:
        self._problem = problem
        self._target = target
        self._deadline = deadline
        self._surface = Surface(problem.links)
        self._program = Program()
        self._model = model_rows(problem.devices)

    def search(self, bound: float, improve: Callable[[Array], float]) -> float:
        """Lower `bound` until it meets the target or the time is up. `improve` takes phases, and returns a target."""
        order = itertools.count()
        waiting = [(-bound, 0.0, next(order), Node(bound, self._problem.root()))]
        while waiting and waiting[0][-1].bound > self._target and not self._late():
            surplus, children = self._expand(heapq.heappop(waiting)[-1])
            for child in children:
                heapq.heappush(waiting, (-child.bound, -surplus, next(order), child))
            if children and not self._late():
                self._target = max(self._target, improve(self._surface.settings(2)))
        return max(self._target, waiting[0][-1].bound) if waiting else self._target

    def _late(self) -> bool:
        return self._deadline.seconds_left() <= 0

    def _expand(self, node: Node) -> tuple[float, list[Node]]:
        """The box's largest surplus over the target, and its halves if that is positive."""
        box = node.box
        problem = self._problem
        program = self._program
        if not problem.propagate(box, self._target):
            return 0.0, []
        factors, constant = problem.surplus(self._target)
        program.start(box, self._deadline.seconds_left())
        for rows in (self._model, Inequalities(-factors[None], np.array([-constant])), sector_rows(box)):
            program.add(rows)
        program.restore(node.cuts)

        # These stand if the solver fails.
        surplus = math.inf
        point = (box.low + box.high) / 2
        blame = (box.high - box.low) * problem.bits
        for passes_left in range(PASSES, -1, -1):
            found = self._solve(box)
            surplus = min(surplus, found.bound)
            if surplus <= 0:
                return 0.0, []
            if found.point is None or found.prices is None:
                break
            point = found.point
            blame = self._blame(box, found.point, found.prices)
            if not passes_left or self._late():
                break
            shrunk = self._narrow(box, point, blame)
            if not problem.propagate(box, self._target):
                return 0.0, []
            program.restrict(box)
            if not shrunk:
                break
            program.add(sector_rows(box))
        bound = min(node.bound, self._value_bound(box, surplus, point))
        cuts = program.saved()
        return surplus, [Node(bound, half, cuts) for half in halves(box, point, blame, self._surface.mixture()[0])]

    def _solve(self, box: Box) -> Optimum:
        """The largest surplus, with cuts added for as long as they help."""
        factors, constant = self._problem.surplus(self._target)
        history = [Optimum(math.inf)] * 2
        for _ in range(ROUNDS):
            found = self._program.maximise(factors)
            history.append(found := found._replace(bound=found.bound - constant))
            if found.point is None or found.bound <= 0 or self._late():
                break
            if not self._cut(box, found.point) or found.bound > (1 - STALL) * history[-3].bound:
                break
        return min(reversed(history), key=lambda optimum: optimum.bound)

    def _cut(self, box: Box, point: Array, surface: bool = True) -> bool:
        """Add the cuts that `point` breaks, if there are any."""
        parts = [device_cuts(self._problem.records, self._problem.devices, box, point)]
        if surface:
            parts.append(self._surface.cut(box, point))
        factors, limits = map(np.concatenate, zip(*parts, strict=True))
        with np.errstate(all="ignore"):
            terms = factors * point
            broken = terms.sum((1, 2)) - limits > BROKEN * np.abs(terms).sum((1, 2))
        self._program.add(Inequalities(factors[broken], limits[broken]))
        return bool(broken.any())

    def _blame(self, box: Box, point: Array, prices: Array) -> Array:
        count = len(self._problem.devices)
        charges = self._program.charges
        demand = charges(prices, slice(count), -1)[v.LOCAL_BITS]
        energy = charges(prices, slice(count, 2 * count))[v.CPU_ENERGY]
        mixing_gains = link_parts(charges(prices, slice(None)))[0] * self._surface.mixture()[1]
        return blame_for(self._problem, box, point, demand, energy, mixing_gains)

    def _narrow(self, box: Box, point: Array, blame: Array) -> bool:
        """Shrink the most blamed intervals to where the target can be passed. Returns whether any shrank much."""
        before = box.high - box.low
        blame = blame.copy()
        gains, angles, _ = link_parts(blame)
        gains += angles * (box.spread < math.pi)
        angles[:] = 0
        # A small product is relaxed to the rate at the largest gains, so only a lower limit on them tightens it.
        uplinks = blame[v.BITS].sum(0) * (1 - point[v.UPLINK] / (box.high[v.UPLINK] + 1e-100))
        for device in np.argsort(-uplinks)[:NARROWED_UPLINKS]:
            if uplinks[device] > MINOR * blame.max():
                self._push_in(box, (v.UPLINK, int(device)), 1, UPLINK_ROUNDS)
        for place in np.argsort(-blame, axis=None)[:NARROWED]:
            at = divmod(int(place), blame.shape[1])
            for sign in (1, -1) if blame[at] > MINOR * blame.max() else ():
                self._push_in(box, at, sign, 1)
        return bool((box.high - box.low < SHRUNK * before).any())

    def _push_in(self, box: Box, at: tuple[int, int], sign: int, rounds: int) -> None:
        """Move a variable's upper limit (sign 1) or lower limit (−1) to the farthest that it can go."""
        objective = np.zeros(box.low.shape)
        side = box.high if sign > 0 else box.low
        objective[at] = sign
        for _ in range(0 if box.empty or self._late() else rounds):
            bound, point, _prices = self._program.maximise(objective)
            side[at] = sign * min(bound, sign * side[at])
            if box.empty or point is None or not self._cut(box, point, rounds > 1):
                return

    def _value_bound(self, box: Box, surplus: float, point: Array) -> float:
        """If bits − η·energy ≤ surplus and bits ≥ B, then EE ≤ η·B/(B − surplus)."""
        problem = self._problem
        if not problem.efficiency:
            return self._target + surplus
        nearer = max(self._target, problem.efficiency_at(point))
        least_bits = problem.least_bits(box)
        pairs = (self._target, surplus), (nearer, self._program.maximise(problem.surplus(nearer)[0]).bound)
        return min(value / (1 - max(left, 0) / least_bits) if left < least_bits else math.inf for value, left in pairs)
