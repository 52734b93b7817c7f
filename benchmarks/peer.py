"""The joint problem as a user would write it, in CasADi for IPOPT. It shares no formula with rismec, on purpose."""

from typing import Any

import casadi
import numpy as np

from rismec_env import Channels, Decision, Scenario, simulate
from rismec_env.arrays import Array


def _harvest(scenario: Scenario, milliwatts: Any) -> Any:
    each = scenario.per_device
    watts = milliwatts / 1e3
    if scenario.harvester == "linear":
        return each("harvester_efficiency") * milliwatts
    if scenario.harvester == "logistic":
        steepness = each("harvester_steepness")
        threshold = each("harvester_threshold")
        now, idle = (
            1 / (1 + casadi.exp(steepness * (threshold - x))) for x in (watts, casadi.DM.zeros(len(threshold)))
        )
        return 1e3 * each("harvester_saturation") * (now - idle) / (1 - idle)
    a, b, c = (scenario.per_device(f"harvester_{letter}") for letter in "abc")
    return (a - b / c) * milliwatts / (milliwatts + c)


class JointProblem:
    """Maximises EE over the phases and the allocation at once, in frames, mW, and units of B·T bits."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        each = scenario.per_device
        devices = scenario.num_devices
        elements = scenario.num_elements
        theta = casadi.SX.sym("theta", elements)
        tb, to, rho, power, local = (casadi.SX.sym(name, devices) for name in ("tb", "to", "rho", "power", "local"))
        real, imag = (casadi.SX.sym(name, 2 * devices, elements + 1) for name in ("real", "imag"))
        cosines = casadi.vertcat(casadi.cos(theta), 1)
        sines = casadi.vertcat(casadi.sin(theta), 0)
        gains = (real @ cosines - imag @ sines) ** 2 + (real @ sines + imag @ cosines) ** 2
        incident = gains[:devices]  # in mW, and as the SNR of 1 mW
        uplink = gains[devices:]
        self.hertz = scenario.bandwidth * scenario.cycles_per_bit
        nats = tb * casadi.log(1 + scenario.snr_gap * rho * incident * uplink) + to * casadi.log(1 + power * uplink)
        bits = nats / np.log(2) + local
        consumed = 1e3 * (each("backscatter_circuit_power") * tb + each("capacitance") * self.hertz**3 * local**3)
        consumed += (power / scenario.amplifier_efficiency + 1e3 * each("active_circuit_power")) * to
        harvested = tb * _harvest(scenario, (1 - rho) * incident) + (casadi.sum1(tb) - tb) * _harvest(
            scenario, incident
        )
        slack = casadi.vertcat(
            bits - each("min_bits") / (scenario.bandwidth * scenario.frame_duration),
            harvested + 1e3 * each("initial_energy") / scenario.frame_duration - consumed,
            1 - casadi.sum1(tb + to),
        )
        problem = {
            "x": casadi.vertcat(theta, tb, to, rho, power, local),
            "p": casadi.vertcat(casadi.vec(real), casadi.vec(imag)),
            "f": casadi.log(casadi.sum1(consumed)) - casadi.log(casadi.sum1(each("bit_weights") * bits)),
            "g": slack,
        }
        quiet: Any = {"print_level": 0, "sb": "yes", "max_iter": 500, "bound_relax_factor": 0}
        self.solver = casadi.nlpsol("joint", "ipopt", problem, {"ipopt": quiet, "print_time": False})
        self.low = np.concatenate([np.full(elements, -np.inf), np.zeros(5 * devices)])
        limits = np.ones(3 * devices), np.full(devices, np.inf), each("max_cpu_frequency") / self.hertz
        self.high = np.concatenate([np.full(elements, np.inf), *limits])

    def best_efficiency(self, channels: Channels, starts: int, phases: Array | None = None) -> float:
        """The best feasible EE from random starts, by `simulate`. Given `phases`, only the allocation is solved."""
        scenario = self.scenario
        rng = np.random.default_rng(0)
        best = 0.0
        devices = scenario.num_devices
        elements = scenario.num_elements
        down = np.column_stack([channels.g_pi.conj() * channels.g_iu, channels.g_pu])
        up = np.column_stack([channels.h_ui.conj() * channels.h_im, channels.h_um])
        links = np.vstack([down * np.sqrt(1e3 * scenario.max_beacon_power), up * np.sqrt(1e-3 / scenario.noise_power)])
        data = np.concatenate([links.real.ravel("F"), links.imag.ravel("F")])
        low, high = self.low.copy(), self.high.copy()
        if phases is not None:
            low[:elements] = high[:elements] = phases
        for _ in range(starts):
            allocation = rng.uniform(0.2, 1, (5, devices)) * np.array([1 / devices, 0.01, 1, 1, 0.01])[:, None]
            start = np.concatenate([rng.uniform(-np.pi, np.pi, elements), allocation.ravel()])
            found = np.array(self.solver(x0=start, p=data, lbx=low, ubx=high, lbg=0)["x"]).ravel()
            units = np.array([scenario.frame_duration, scenario.frame_duration, 1, 1e-3, self.hertz])
            decision = Decision(found[:elements], *found[elements:].reshape(5, devices) * units[:, None])
            outcome = simulate(scenario, channels, decision)
            best = max(best, float(outcome.energy_efficiency * outcome.feasible))
        return best
