"""The allocation's convex form in cvxpy, for the conic solver and for whole episodes."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from baselines.allocation.problem import OneProblem, Problems
from rismec_env.arrays import Array
from rismec_env.devices import radio
from rismec_env.devices.cpu import conic_cpu, cpu_power, speed_for
from rismec_env.devices.harvesters import harvester_of
from rismec_env.devices.harvesters.harvester import MILLI, ConicForm
from rismec_env.devices.scaled import TINY
from rismec_env.jit import named


class ConicUnits(NamedTuple):
    """Clarabel's errors are absolute, so each device counts in units of its own problem's size."""

    consumed: Array
    harvested: Array
    bits: Array


def _group(data: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): value for name, value in data.items() if name.startswith(prefix)}


class Allocation:
    """The variables of some frames, and their convex bits, consumption and harvest, with s = ρ·tb and z = q·to.

    All are flat, with the devices of each frame in a run. `scale` multiplies every constant, for the Charnes–Cooper
    transform. `data` maps the names that `coefficients` returns to constants or to parameters.
    """

    def __init__(self, data: dict[str, Any], form: ConicForm, devices: int, active: bool, scale: Any = 1.0) -> None:
        size = data["demand"].size
        times = cp.multiply
        self.tb, self.s, self.to, self.z, self.local = tb, s, to, z, local = [
            cp.Variable(size, nonneg=True) for _ in range(5)
        ]
        own, cpu, beacon, scattered, sent = (cp.Variable(size) for _ in range(5))
        by_frame = sparse.kron(sparse.eye(size // devices), np.ones((1, devices)))
        self.time = by_frame @ (times(data["tb_unit"], tb) + times(data["to_unit"], to)) <= scale
        self.constraints = [
            self.time,
            s <= tb,
            times(data["cpu_load"], local) <= scale,
            *form.constraints(own, tb, tb - s, _group(data, "harvester_")),
            conic_cpu(cpu, local, scale * np.ones(size)),
            beacon == (by_frame.T @ by_frame - sparse.eye(size)) @ times(data["tb_share"], tb),
            scattered <= radio.conic_nats(tb, s, _group(data, "snr_")),
            *([sent <= radio.conic_nats(to, z, _group(data, "uplink_"))] if active else [to == 0, z == 0, sent == 0]),
        ]
        self.bits = times(data["tb_bits"], scattered) + times(data["to_bits"], sent) + times(data["local_bits"], local)
        self.consumed = times(data["tb_cost"], tb) + times(data["cpu_cost"], cpu) + z + times(data["to_cost"], to)
        self.harvested = times(data["own_harvest"], own) + times(data["full_harvest"], beacon)

    def read(self, data: dict[str, Array], point: Array, scale: float = 1.0) -> None:
        tb, s, to, z, local = (np.maximum(part.value, 0) for part in (self.tb, self.s, self.to, self.z, self.local))
        values = {
            "tb": data["tb_unit"] * tb / scale,
            "to": data["to_unit"] * to / scale,
            "rho": np.minimum(s / np.maximum(tb, TINY), 1),
            "power": np.where(to > 0, data["power_unit"] * z / np.maximum(to, TINY), 0),
            "local": data["local_unit"] * local / scale,
        }
        for name, value in values.items():
            point[name] = value.reshape(point.shape)


def conic_form(records: Array) -> ConicForm:
    form = harvester_of(records).conic
    assert form is not None
    return form


def coefficients(problem: Problems | OneProblem, units: ConicUnits) -> dict[str, Array]:
    """The program's constants. The unit of each activity is what the unit of energy buys of it, within the frame."""
    records, devices = named(problem.records), named(problem.devices)
    energy = units.consumed
    tb = np.minimum(energy / devices.backscatter_cost, 1)
    to = np.minimum(energy / (devices.active_cost + 1 / devices.uplink), 1)
    local = np.minimum(speed_for(devices.cpu_cost, energy), devices.cpu_limit)
    longest = tb.max(-1, keepdims=True)
    harvester = conic_form(records).constants(records, devices.incident)
    data = {
        "tb_unit": tb,
        "tb_share": tb / longest,
        "to_unit": to,
        "power_unit": energy / to,
        "local_unit": local,
        "tb_bits": tb / units.bits,
        "to_bits": to / units.bits,
        "local_bits": local / units.bits,
        "own_harvest": harvester["unit"] / MILLI * tb / units.harvested,
        "full_harvest": devices.full_harvest * longest / units.harvested,
        "tb_cost": devices.backscatter_cost * tb / energy,
        "to_cost": devices.active_cost * to / energy,
        "cpu_cost": cpu_power(devices.cpu_cost, local) / energy,
        "cpu_load": np.where(local > 0, local / np.maximum(devices.cpu_limit, TINY), 1),
        "demand": devices.demand / units.bits,
        "stored": devices.stored / units.harvested,
    }
    links = {"snr": radio.conic_constants(devices.snr), "uplink": radio.conic_constants(devices.uplink * energy / to)}
    for prefix, constants in (links | {"harvester": harvester}).items():
        data |= {f"{prefix}_{name}": value for name, value in constants.items()}
    return {name: np.broadcast_to(value, devices.shape).ravel() for name, value in data.items()}
