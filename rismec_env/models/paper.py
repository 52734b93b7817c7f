"""The paper's system model in plain array code, one step to a method. Other models override a few of the steps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from rismec_env.arrays import Array, Tensor, array_like, is_tensor, namespace, squared
from rismec_env.devices.harvesters import harvest_tensor, harvester_of, linear, rational
from rismec_env.errors import InputError
from rismec_env.fields import field_rule
from rismec_env.sizes import require_count
from rismec_env.units import require_unit

if TYPE_CHECKING:
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.outcome import ModelOutcome
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario

Gains = tuple[Array, Array]  # the power gains |g|² and |h|², each (..., K)
Constraints = dict[str, tuple[Array | float, Array | float]]  # name -> (used, available)
_TYPICAL_CPU_POWER = 1e-6  # W: a small part of what a device harvests


@dataclass(frozen=True)
class Variable:
    """`size` numbers that a controller chooses, each from `low` to `high`.

    With no bounds, or with bounds 2π apart, they are angles. `typical` is a value of the right size, from which
    solvers and learners start; by default it is midway. The three may be one number, or one for each entry.
    """

    size: int
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    typical: ArrayLike | None = None
    integer: bool = False

    def __post_init__(self) -> None:
        require_count("a variable's size", self.size, least=0)
        for name in ("low", "high", "typical"):
            value = getattr(self, name)
            if value is not None and (np.shape(value) not in ((), (1,), (self.size,)) or np.isnan(value).any()):
                raise InputError(f"a variable's {name} must be one number, or {self.size} of them, not {value!r}")
        low, high = self.bounds
        if np.any(low > high):
            raise InputError(f"a variable's bounds are the wrong way round: low is {self.low} and high is {self.high}")
        if self.integer and not np.all(np.isfinite(high - low) & (np.ceil(low) <= high)):
            raise InputError("a variable of whole numbers needs two finite bounds, with a whole number between them")

    @property
    def bounds(self) -> tuple[Array, Array]:
        """For each entry."""
        widest = math.pi if self.low is None and self.high is None else math.inf
        low = -widest if self.low is None else self.low
        high = widest if self.high is None else self.high
        return np.full(self.size, low, float), np.full(self.size, high, float)


@dataclass(frozen=True)
class Link:
    """A further random link. `shape` is that of one draw, and the other two broadcast to it.

    Each entry is `mean`, its line of sight, plus Rayleigh fading with the mean power `power`.
    """

    shape: int | tuple[int, ...]
    power: ArrayLike
    mean: ArrayLike = 0

    def __post_init__(self) -> None:
        try:
            power, mean = (np.broadcast_to(part, self.shape) for part in (self.power, self.mean))
        except ValueError:
            raise InputError(f"a link's power and mean must broadcast to its shape, {self.shape}") from None
        if not np.all(np.isfinite(power + mean) & (power >= 0)):
            raise InputError("a link's power and mean must be finite, and its power not negative")

    @property
    def axes(self) -> tuple[int, ...]:
        """`shape` as a tuple."""
        return np.broadcast_shapes(self.shape)


def parameter(default: float, unit: str, doc: str, low: float = 0, high: float = 1e30) -> Any:
    """A model's parameter with its SI unit and range, so that "200 MHz" is checked, and plots show the unit."""
    require_unit(unit)
    return field_rule(default, "number", unit, low, high, doc)


@dataclass(frozen=True)
class Model:
    """The model of Zargari, Tellambura and Herath. A variant is a frozen dataclass that overrides some steps.

    Arrays have any leading axes, and the channels' broadcast against the decision's. Each variable is
    `decision.NAME`, of shape (..., size). `gains` is what the step of that name gave. `outcome` has the results of
    the steps before: `bits`, `offloaded_bits`, `local_bits`, `consumed`, `harvested` and so on. All is in SI units.
    """

    # A model that overrides `objective` describes it here.
    objective_name: ClassVar[str] = "objective"
    objective_unit: ClassVar[str] = ""
    minimise: ClassVar[bool] = False

    def variables(self, scenario: Scenario) -> dict[str, Variable]:
        """What a controller chooses. A name that ends in "phases" is the surface's, and follows `phase_bits`."""
        devices = scenario.num_devices
        frame = scenario.frame_duration
        fastest = scenario.per_device("max_cpu_frequency")
        frugal = np.cbrt(_TYPICAL_CPU_POWER / scenario.per_device("capacitance"))
        variables = {
            "phases": Variable(scenario.num_elements),
            "backscatter_time": Variable(devices, 0, frame, typical=0.9 * frame / devices),
            "active_time": Variable(devices, 0, frame, typical=0.02 * frame / devices),
            "reflection": Variable(devices, 0, 1, typical=0.8),
            "transmit_power": Variable(devices, 0, math.inf, typical=1e-3),
            "cpu_frequency": Variable(devices, 0, fastest, typical=np.minimum(frugal, fastest / 2)),
        }
        if scenario.beacon_antennas > 1:  # (real, imaginary) pairs, which the steps get as complex weights of norm 1
            variables["beam"] = Variable(2 * scenario.beacon_antennas, -1, 1, [0.5, 0] * scenario.beacon_antennas)
        return variables

    def links(self, scenario: Scenario) -> dict[str, Link]:
        """Random links beyond the paper's six. Each becomes `channels.NAME`."""
        return {}

    def coefficients(self, scenario: Scenario, channels: Channels, decision: Decision) -> Array:
        """β(θ)·e^{jθ}: what each element does to each device's signals, as (..., K or 1, N)."""
        xp = namespace(decision.phases)
        phases = decision.phases[..., None, :]
        phasors: Array = xp.cos(phases) + 1j * xp.sin(phases)
        if scenario.min_amplitude == 1:
            return phasors
        swing = (xp.sin(phases - scenario.amplitude_offset) + 1) / 2 + 1e-30  # at 0, a power's slope may be infinite
        return phasors * ((1 - scenario.min_amplitude) * swing**scenario.amplitude_steepness + scenario.min_amplitude)

    def gains(self, scenario: Scenario, channels: Channels, decision: Decision) -> Gains:
        """|g|² from the beacon to each device, and |h|² from each device to the server."""
        xp = namespace(decision.phases)
        surface = self.coefficients(scenario, channels, decision)
        if not scenario.has_antennas:
            g = channels.g_pu + (xp.conj(channels.g_pi)[..., None, :] * surface * channels.g_iu).sum(-1)
            h = channels.h_um + (channels.h_im[..., None, :] * surface * xp.conj(channels.h_ui)).sum(-1)
            return squared(g), squared(h)
        # ‖G·v‖² for the beam v, and the largest singular value of H, squared.
        surface = surface[..., None]
        g = channels.g_pu + (surface * channels.g_iu).mT @ xp.conj(channels.g_pi)[..., None, :, :]
        h = channels.h_um + channels.h_im.mT[..., None, :, :] @ (surface * xp.conj(channels.h_ui))
        received = xp.sum(g * decision.beam[..., None, None, :], axis=-1)
        return xp.sum(squared(received), axis=-1), xp.linalg.svdvals(h)[..., 0] ** 2

    def rate(self, scenario: Scenario, sinr: Array) -> Array:
        """B·log2(1 + SINR), in bit/s."""
        rate: Array = scenario.bandwidth / math.log(2) * namespace(sinr).log1p(sinr)
        return rate

    def backscatter_bits(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        """tb·B·log2(1 + ζ·ρ·P0·|g|²·|h|²/σ²)."""
        g, h = gains
        snr = scenario.snr_gap * decision.reflection * decision.beacon_power * g * (h / scenario.noise_power)
        return decision.backscatter_time * self.rate(scenario, snr)

    def active_bits(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        """to·B·log2(1 + p·|h|²/σ²)."""
        _, h = gains
        return decision.active_time * self.rate(scenario, decision.transmit_power * (h / scenario.noise_power))

    def offloaded_bits(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        """The bits that reach the server."""
        backscattered = self.backscatter_bits(scenario, channels, decision, gains)
        return backscattered + self.active_bits(scenario, channels, decision, gains)

    def local_bits(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        """τ·f/C."""
        return decision.execution_time * decision.cpu_frequency / scenario.cycles_per_bit

    def consumed(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        """Pc·tb + (p/δ + pc)·to + ε·f³·τ."""
        f = decision.cpu_frequency
        backscatter_power = array_like(scenario.backscatter_circuit_power, f)
        radio_power = decision.transmit_power / scenario.amplifier_efficiency
        radio_power = radio_power + array_like(scenario.active_circuit_power, f)
        cpu_power = array_like(scenario.capacitance, f) * f * f * f
        offloading = backscatter_power * decision.backscatter_time + radio_power * decision.active_time
        return offloading + cpu_power * decision.execution_time

    def harvested_power(self, scenario: Scenario, incident: Array) -> Array:
        """F(incident) in watts, for incident watts (..., K). It is the scenario's `harvester`."""
        if is_tensor(incident):
            return _harvest_of_tensor(scenario, incident)
        return np.asarray(harvester_of(scenario.records).power(scenario.devices, incident))

    def harvested(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        """tb·F((1 − ρ)·P0·|g|²) in a device's own slot, and F(P0·|g|²) through the others'."""
        incident = decision.beacon_power * gains[0]
        own_time = decision.backscatter_time
        others_time = own_time.sum(-1)[..., None] - own_time
        own_power = self.harvested_power(scenario, (1 - decision.reflection) * incident)
        return own_time * own_power + others_time * self.harvested_power(scenario, incident)

    def overhead(
        self, scenario: Scenario, channels: Channels, decision: Decision, outcome: ModelOutcome
    ) -> Array | float:
        """Joules that count in EE beyond the devices' own, as (...)."""
        return 0.0

    def constraints(
        self, scenario: Scenario, channels: Channels, decision: Decision, outcome: ModelOutcome
    ) -> Constraints:
        """By name, (used, available), each (..., any) or a number. Used must not pass available."""
        stored = array_like(scenario.initial_energy, outcome.bits)
        busy = decision.backscatter_time.sum(-1) + decision.active_time.sum(-1)
        return {
            "bits": (array_like(scenario.min_bits, outcome.bits), outcome.bits),
            "energy": (outcome.consumed, outcome.harvested + stored),
            "time": (busy[..., None], scenario.frame_duration),
        }

    def objective(self, scenario: Scenario, channels: Channels, decision: Decision, outcome: ModelOutcome) -> Array:
        """What is optimised and scored, as (...), and never negative: Σ w·bits / (Σ consumed + overhead)."""
        return outcome.energy_efficiency


def _harvest_of_tensor(scenario: Scenario, incident: Tensor) -> Array:
    """Two of our curves are plain arithmetic. Any other is NumPy code, and is run on the CPU with its own slope."""
    harvester = harvester_of(scenario.records)
    if harvester not in (rational.HARVESTER, linear.HARVESTER):
        return cast(Array, harvest_tensor(scenario.records, incident))
    values = {name: getattr(scenario, name) for name in harvester.fields}
    device = {
        name: value if isinstance(value, float) else array_like(value, incident) for name, value in values.items()
    }
    return cast(Array, harvester.power(SimpleNamespace(**device), incident))
