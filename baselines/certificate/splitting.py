"""Where a box is loosest, and its two halves. These choices decide the time that a proof takes, not its truth."""

import math

import numpy as np

from baselines.certificate import variables as v
from baselines.certificate.devices import overstated
from baselines.certificate.relaxation import Relaxation
from baselines.certificate.variables import Box, link_parts
from rismec_env.jit import Array

LEAST_PART = 0.2  # of an interval that is split, so that both halves shrink
LEAST_ENERGY_PRICE = 0.05  # of the point's EE: energy that is lacking matters even where the program gives it no price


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
