"""Running a `Model`: its variables as one vector, and its steps in order, from a decision to an outcome."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from rismec_env.arrays import Array, ArrayOrTensor, array_like, namespace, ratio, rounded, squared
from rismec_env.decision import OPTIONAL_FIELDS, Decision, decision_of
from rismec_env.errors import InputError
from rismec_env.models import Model, Variable, model_name
from rismec_env.models.paper import Constraints
from rismec_env.outcome import ModelOutcome
from rismec_env.propagation.channels import Channels
from rismec_env.scenario import Scenario

Watch = Callable[[str, object], None]  # sees each step's name and result
# These have a meaning past their upper bounds. So, as in the compiled code, they count as given, and break a bound.
_UNCLIPPED_ABOVE = ("backscatter_time", "active_time", "cpu_frequency", "execution_time", "beacon_power")


class Variables:
    """A scenario's variables, laid end to end. Each array has a value for each entry of that vector."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.by_name = scenario.variables
        ends = np.cumsum([variable.size for variable in self.by_name.values()]).tolist()
        self.spans = dict(zip(self.by_name, map(slice, [0, *ends], ends), strict=True))
        self.size: int = ends[-1]
        self.low, self.high = np.concatenate([variable.bounds for variable in self.by_name.values()], axis=1)
        self.integer = self.entries_of(*(name for name, variable in self.by_name.items() if variable.integer))
        self.angle = np.isclose(self.high - self.low, 2 * np.pi) & ~self.integer
        self._lowest_angle = np.where(self.angle, self.low, 0)
        self.surface = self.angle & self.entries_of(*(name for name in self.by_name if name.endswith("phases")))
        self.typical = np.concatenate([_typical(variable) for variable in self.by_name.values()])
        self.unit = np.concatenate([_unit(variable) for variable in self.by_name.values()])
        self.level_step = 2 * np.pi / 2**scenario.phase_bits if scenario.phase_bits else 0.0
        self._angle_names = [name for name, span in self.spans.items() if self.angle[span].all()]
        self._with_optional = {
            "execution_time": Variable(scenario.num_devices, 0, scenario.frame_duration),
            "beacon_power": Variable(1, 0, scenario.max_beacon_power),
        } | self.by_name
        self._limits = {
            name: np.array([*variable.bounds, _unit(variable), np.full(variable.size, variable.integer)])
            for name, variable in self._with_optional.items()
        }

    def entries_of(self, *names: str) -> Array:
        """A truth value for each entry."""
        chosen = np.zeros(self.size, bool)
        for name in names:
            chosen[self.spans[name]] = True
        return chosen

    def wrapped(self, vectors: ArrayOrTensor) -> ArrayOrTensor:
        """With each angle brought within its bounds."""
        turns = namespace(vectors).floor((vectors - array_like(self._lowest_angle, vectors)) / (2 * math.pi))
        return vectors - turns * array_like(2 * math.pi * self.angle, vectors)

    def nearest(self, vectors: ArrayOrTensor) -> ArrayOrTensor:
        """Within the bounds, and with whole numbers where the model wants them."""
        xp = namespace(vectors)
        low = array_like(np.where(self.integer, np.ceil(self.low), self.low), vectors)
        high = array_like(np.where(self.integer, np.floor(self.high), self.high), vectors)
        inside: ArrayOrTensor = xp.clip(self.wrapped(vectors), low, high)
        if self.integer.any():  # the gradient passes the bounds too, as half of a rounded range lies beyond them
            straight_through = rounded(vectors) - xp.round(vectors)  # 0, with a slope of 1
            whole = xp.clip(xp.round(vectors), low, high) + straight_through
            inside = xp.where(array_like(self.integer, vectors) > 0, whole, inside)
        return inside

    def split(self, vectors: Array) -> dict[str, Array]:
        return {name: vectors[..., span] for name, span in self.spans.items()}

    def decision(self, vectors: Array) -> Decision:
        """The `Decision` for vectors (..., size)."""
        values = self.split(vectors)
        if "beacon_power" in values:
            values["beacon_power"] = values["beacon_power"][..., 0]
        if "beam" in values:
            values["beam"] = _complex_beam(values["beam"])
        return decision_of(values)

    def vectors_of(self, decision: Decision, rows: int) -> Array:
        """The inverse of `decision`, for a batch of so many rows."""
        values = self.values_in(decision, np.zeros(1))
        return np.hstack([np.broadcast_to(values[name], (rows, one.size)) for name, one in self.by_name.items()])

    def values_in(self, decision: Decision, like: Array) -> dict[str, Array]:
        """A decision's fields, each as (..., size). Those that it leaves out are the paper's: τ = T and P0 = P_max."""
        xp = namespace(like)
        given = {name: value for name, value in vars(decision).items() if value is not None}
        for name in given.keys() - {*self.by_name, *OPTIONAL_FIELDS}:
            raise InputError(f"{name} is no variable of the model {self._name}, which has {', '.join(self.by_name)}")
        for name in self.by_name.keys() - {*given, *OPTIONAL_FIELDS}:
            raise InputError(f"the decision lacks {name}, which is a variable of the model {self._name}")
        beam = given.pop("beam", None)
        values = {name: array_like(value, like) for name, value in given.items()}
        if "beacon_power" in values:
            values["beacon_power"] = values["beacon_power"][..., None]
        if "beam" in self.by_name:
            values["beam"] = _beam_pairs(np.ones(self.scenario.beacon_antennas) if beam is None else beam, like)
        for name in self.by_name.keys() - values.keys():
            values[name] = xp.broadcast_to(_papers_choices(self.scenario, like)[name], (self.by_name[name].size,))
        for name, value in values.items():
            size = self._with_optional[name].size
            if value.shape[-1:] not in ((), (size,)):
                raise InputError(f"{name} has shape {tuple(value.shape)}, but its size in {self._name} is {size}")
            values[name] = value if value.ndim else xp.broadcast_to(value, (size,))
        return values

    def within_bounds(self, values: Mapping[str, Array]) -> tuple[dict[str, Array], Array]:
        """What the network makes of (rows, size) values, and by how much each row breaks the bounds, from 0 to 1.

        That is the largest distance from an allowed value, over the width of the range.
        """
        like = values["cpu_frequency"]
        xp = namespace(like)
        applied = dict(values)
        for name in self._angle_names:
            applied[name] = self._applied_angles(name, values[name])
        names = [name for name in self._with_optional if name in values and name not in self._angle_names]
        given = xp.concat([values[name] for name in names], axis=-1)
        low, high, unit, integer = array_like(np.hstack([self._limits[name] for name in names]), like)
        if not self.integer.any() and bool(xp.all((given >= low) & (given <= high))):
            return applied, xp.zeros_like(like[:, 0])
        above_low = xp.where(given < low, low, given)
        inside = xp.where(given > high, high, above_low)
        inside = xp.where(integer > 0, rounded(inside), inside)
        ends = np.cumsum([values[name].shape[-1] for name in names]).tolist()
        for name, span in zip(names, map(slice, [0, *ends], ends), strict=True):
            applied[name] = (above_low if name in _UNCLIPPED_ABOVE else inside)[:, span]
        reach = xp.where(xp.isinf(high - low), unit, xp.where(given > high, given, high) - low)
        return applied, xp.clip(xp.max(xp.abs(given - inside) / (reach + 1e-30), axis=-1), None, 1.0)

    def _applied_angles(self, name: str, angles: Array) -> Array:
        span = self.spans[name]
        if self.level_step and self.surface[span].all():
            angles = self.level_step * rounded(angles / self.level_step)
        if self.by_name[name].low is None:  # the model takes any angle
            return angles
        turns = namespace(angles).floor((angles - array_like(self.low[span], angles)) / (2 * math.pi))
        return angles - 2 * math.pi * turns

    @property
    def _name(self) -> str:
        return model_name(self.scenario.model)


variables_of = lru_cache(maxsize=64)(Variables)


def _typical(variable: Variable) -> Array:
    low, high = variable.bounds
    with np.errstate(invalid="ignore"):
        midway = (low + high) / 2
    usual = np.select([np.isfinite(midway), np.isfinite(low), np.isfinite(high)], [midway, low + 1, high - 1], 0.0)
    typical = usual if variable.typical is None else np.clip(variable.typical, low, high)
    return np.clip(np.rint(typical), np.ceil(low), np.floor(high)) if variable.integer else typical


def _unit(variable: Variable) -> Array:
    """The size of a change that matters: from the lower bound up to the typical value, if that is any distance."""
    low, high = variable.bounds
    typical = _typical(variable)
    sizes = [typical - low, (high - low) / 2, np.abs(typical)]
    return np.select([(size > 0) & np.isfinite(size) for size in sizes], sizes, 1.0)


def _papers_choices(scenario: Scenario, like: Array) -> dict[str, Array]:
    """The CPUs run for the whole frame, and the beacon at full power (Propositions 1 and 3)."""
    duration, power = array_like([[scenario.frame_duration], [scenario.max_beacon_power]], like)
    return {"execution_time": duration, "beacon_power": power}


def _complex_beam(pairs: Array) -> Array:
    """Of norm 1. With no weight at all, the weights are equal."""
    beam = pairs[..., ::2] + 1j * pairs[..., 1::2]
    beam = beam + (squared(beam).sum(-1)[..., None] == 0)
    unit: Array = beam / squared(beam).sum(-1)[..., None] ** 0.5
    return unit


def _beam_pairs(beam: Array, like: Array) -> Array:
    xp = namespace(like)
    beam = beam + 0j
    pairs = xp.stack([array_like(beam.real, like), array_like(beam.imag, like)], axis=-1)
    pairs = xp.reshape(pairs, (*beam.shape[:-1], -1))
    scaled: Array = pairs / xp.max(xp.abs(pairs), axis=-1, keepdims=True)
    return scaled


def run_steps(
    scenario: Scenario, channels: Channels, values: Mapping[str, Array], watch: Watch | None = None
) -> tuple[ModelOutcome, Constraints]:
    """For rows of channels, and as many rows of each variable, within its bounds. No violation is measured yet."""
    model = scenario.model
    like = values["cpu_frequency"]
    xp = namespace(like)
    beam = _complex_beam(values["beam"]) if "beam" in values else array_like([1.0], like) + 0j
    decision = decision_of(_papers_choices(scenario, like) | dict(values) | {"beam": beam})

    def step(name: str, *given: object) -> Array:
        if watch:
            _lock(channels, decision, *given)
        result: Array = getattr(model, name)(scenario, channels, decision, *given)
        if watch:
            watch(name, result)
        return result

    gains = step("gains")
    backscattered = step("backscatter_bits", gains)
    sent = step("active_bits", gains)
    offloaded = backscattered + sent
    if type(model).offloaded_bits is not Model.offloaded_bits:  # its two parts then change in proportion
        share = ratio(backscattered, offloaded)
        offloaded = step("offloaded_bits", gains)
        backscattered, sent = share * offloaded, (1 - share) * offloaded
    local = step("local_bits", gains)
    bits = offloaded + local
    outcome = ModelOutcome(
        bits=bits,
        consumed=step("consumed", gains),
        harvested=step("harvested", gains),
        backscatter_bits=backscattered,
        active_bits=sent,
        local_bits=local,
        offloaded_bits=offloaded,
        weighted_bits=(array_like(scenario.bit_weights, bits) * bits).sum(-1),
    )
    zeros = xp.zeros_like(outcome.weighted_bits)
    vars(outcome)["overhead"] = zeros + step("overhead", outcome)
    vars(outcome)["energy_efficiency"] = ratio(outcome.weighted_bits, outcome.consumed.sum(-1) + outcome.overhead)
    vars(outcome)["objective"] = step("objective", outcome)
    return outcome, cast(Constraints, step("constraints", outcome))


def _lock(*given: object) -> None:
    """Later steps read these too, so that a change in place must raise."""
    for value in given:
        for array in value if isinstance(value, tuple | list) else vars(value).values():
            if isinstance(array, np.ndarray):
                array.flags.writeable = False


class Sides(NamedTuple):
    """Of all constraints, end to end."""

    used: Array  # (rows, entries)
    available: Array
    spans: dict[str, slice]


def sides_of(constraints: Constraints, like: Array) -> Sides:
    """`like` has the shape (rows,)."""
    xp = namespace(like)
    columns: tuple[list[Array], list[Array]] = [like[:, None][:, :0]], [like[:, None][:, :0]]
    spans = {}
    end = 0
    for name, pair in constraints.items():
        sides = [array_like(side, like) for side in pair]
        size = np.broadcast_shapes((1,), *(side.shape[-1:] for side in sides))[0]
        for column, side in zip(columns, sides, strict=True):
            column.append(side if side.shape == (len(like), size) else xp.broadcast_to(side, (len(like), size)))
        spans[name] = slice(end, end := end + size)
    return Sides(xp.concat(columns[0], axis=-1), xp.concat(columns[1], axis=-1), spans)


def simulate_rows(
    scenario: Scenario, channels: Channels, values: Mapping[str, Array], watch: Watch | None = None
) -> ModelOutcome:
    """For rows of channels, and as many rows of each variable."""
    applied, bounds = variables_of(scenario).within_bounds(values)
    outcome, constraints = run_steps(scenario, channels, applied, watch)
    xp = namespace(bounds)
    used, available, spans = sides_of(constraints, bounds)
    slack = _slack(used, available)
    excess = xp.clip(0.0 - slack, 0.0, 1.0)  # 0 − 0 is 0, where −0 would be printed
    fields = vars(outcome) | {name: applied[name] for name in scenario.variables}
    # A model may drop any of the paper's constraints.
    fields["bits_violation"] = fields["energy_violation"] = xp.zeros_like(outcome.bits)
    fields["time_violation"] = xp.zeros_like(bounds)
    fields["bounds_violation"] = bounds
    for name, span in spans.items():
        is_one_number = span.stop - span.start == 1 and name not in ("bits", "energy")
        fields[f"{name}_violation"] = excess[:, span.start if is_one_number else span]
        fields[f"{name}_slack"] = slack[:, span]
    return ModelOutcome(**fields, violation=xp.max(xp.concat([excess, bounds[:, None]], axis=-1), axis=-1))


def log_ratio(slack: ArrayOrTensor, most: float) -> ArrayOrTensor:
    """log(available/used) from a slack, which flattens as it nears ±1. The ratio is capped near `most`."""
    xp = namespace(slack)
    logarithm: ArrayOrTensor = -xp.sign(slack) * xp.log1p((1 / most - 1) * xp.abs(slack))
    return logarithm


def _slack(used: Array, available: Array) -> Array:
    """(available − used) over the larger of the two. Either may be infinite, as a latency at a rate of 0 is."""
    xp = namespace(used)
    larger = xp.maximum(xp.abs(used), xp.abs(available))
    infinite = xp.isinf(larger)
    if not bool(xp.any(infinite)):
        return ratio(available - used, larger)
    finite = _slack(xp.where(infinite, 0.0, used), xp.where(infinite, 0.0, available))
    slack: Array = xp.where(infinite, xp.where(used < available, 1.0, -1.0), finite)
    return slack
