"""Checks of a `Model` before its first use. A mistake in array code often gives a wrong number, and no error."""

import dataclasses
import difflib
import inspect
import keyword
import traceback
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array, Tensor, is_tensor, namespace
from rismec_env.decision import ALLOCATION_FIELDS, Decision
from rismec_env.errors import InputError, recorded_warnings, warn
from rismec_env.fingerprint import fingerprint
from rismec_env.models import MODELS, Model, Variable, model_name, parameters_of
from rismec_env.outcome import ModelOutcome, Outcome
from rismec_env.propagation.channels import Channels, broadcast_draws
from rismec_env.propagation.fading import draw_channels
from rismec_env.scenario import Scenario, ScenarioLike, as_scenario, with_fields
from rismec_env.steps import Variables, simulate_rows, variables_of
from rismec_env.user_code import is_users_file

_PROBE_ROWS = (7, 11, 13, 17, 19, 23, 29, 31)  # the first that is no axis's length is used, so that a mix-up shows
_PROBE_SEED = 0x50524F42  # "PROB": any fixed number keeps these draws apart from those of small seeds
_ALIKE_NAMES = 0.88  # of difflib: "gain" is that close to "gains", and "secret_bits" is to no step
_SAME = 1e-9  # relative: a row alone and in a batch may differ by rounding
_RESERVED = {*Outcome.__annotations__, *ModelOutcome.__annotations__, *dir(ModelOutcome), *dir(Decision), "cost"}
_RESERVED -= {"execution_time", "beacon_power", "beam"}


class Probe(NamedTuple):
    """Some seeded draws, and a random decision within the bounds for each."""

    channels: Channels
    vectors: Array


def check_model(model: Model | type[Model] | Scenario | str, scenario: ScenarioLike = None) -> None:
    """Try a model on a few random decisions, on `scenario` or the default network, or a scenario with its own model.

    It raises an `InputError` that names your line for a wrong shape, a NaN, rows of a batch that affect each other, or
    bounds that are the wrong way round. It warns of a variable that changes nothing. Every use of a model calls it.
    """
    _check(model if isinstance(model, Scenario) else with_fields(as_scenario(scenario), {"model": model}))


@lru_cache(maxsize=64)
def checked_variables(scenario: Scenario) -> Variables:
    if not scenario.has_papers_model:
        _check(scenario)
    return variables_of(scenario)


@lru_cache(maxsize=64)
def bare_network(scenario: Scenario) -> Scenario:
    """The scenario with no elements. That a variable of the surface then changes nothing is no news."""
    bare = dataclasses.replace(scenario, num_elements=0)
    with recorded_warnings(held_back=True):
        checked_variables(bare)
    return bare


def first_tensor(channels: Channels, decision: Decision) -> "Tensor | None":
    return next(_tensors(channels, decision), None)


def _tensors(channels: Channels, decision: Decision) -> Iterator[Tensor]:
    for value in (*vars(decision).values(), channels.g_pu):
        if type(value) is not np.ndarray and value is not None and is_tensor(value):
            yield value


def simulate_checked(scenario: Scenario, channels: Channels, decision: Decision) -> ModelOutcome:
    """`simulate` through the model's steps, which always get one leading axis."""
    tensors = [tensor.real for tensor in _tensors(channels, decision)]
    if tensors:  # a GPU wins over the CPU, and the widest precision over the others
        device = max((tensor.device for tensor in tensors), key=lambda device: device.type != "cpu")
        precisions = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        channels = channels.to(device, max(precisions, key=lambda dtype: dtype.itemsize, default=None))
    like = channels.g_pu.real
    xp = namespace(like)
    values = checked_variables(scenario).values_in(decision, like)
    shapes = {channels.batch_shape, *(tuple(value.shape[:-1]) for value in values.values())}
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the channels and the decision have different draw axes: {sorted(shapes)}") from None
    count = int(np.prod(shape))
    for name, value in values.items():
        size = value.shape[-1]
        if value.shape != (count, size):
            values[name] = xp.reshape(xp.broadcast_to(value, (*shape, size)), (count, size))
    if channels.batch_shape != (count,):
        channels = broadcast_draws(channels, shape)

    def refuse_pairs(step: str, result: object) -> None:
        if step != "gains" and isinstance(result, tuple):
            raise _fault(scenario, step, "on tensors, x.min(-1) and x.max(-1) give pairs: write xp.min(x, axis=-1)")

    try:
        with np.errstate(all="ignore"):
            outcome = simulate_rows(scenario, channels, values, refuse_pairs if tensors else None)
    except (TypeError, RuntimeError, AttributeError) as error:
        place = _users_line(error)
        if not tensors or place is None:
            raise
        raise InputError(
            f"{_model_at(scenario, place)}: this line does not work on torch tensors ({error}). Take its functions "
            "from xp = array_api_compat.array_namespace(decision.phases), and make a constant array by "
            "rismec_env.models.array_like(values, decision.phases)"
        ) from error
    undefined = xp.isnan(outcome.violation + outcome.energy_efficiency + outcome.objective)
    if bool(xp.any(undefined)):
        if any(bool(xp.any(xp.isnan(given))) for given in (*values.values(), *vars(channels).values())):
            raise InputError("the decision or the channels hold a NaN")
        outcome = _with_outages(outcome, undefined)
        warn(f"the model {model_name(scenario.model)} gives a NaN for some decisions, which count as outages")
    return outcome if len(shape) == 1 else outcome[np.arange(count).reshape(shape)[()]]


def _with_outages(outcome: ModelOutcome, undefined: Array) -> ModelOutcome:
    """A decision for which the model has no answer is out of its bounds."""
    xp = namespace(undefined)
    fields = {name: xp.where(xp.isnan(value), 0.0, value) for name, value in vars(outcome).items()}
    fields |= {name: xp.where(undefined, 1.0, fields[name]) for name in ("violation", "bounds_violation")}
    return ModelOutcome(**fields)


def probe_of(scenario: Scenario) -> Probe:
    variables = variables_of(scenario)
    lengths = {*scenario.sizes.values(), *(variable.size for variable in scenario.variables.values())}
    rows = next((rows for rows in _PROBE_ROWS if rows not in lengths), _PROBE_ROWS[0])
    rng = np.random.default_rng(_PROBE_SEED)
    return Probe(draw_channels(scenario, rng, rows), random_vectors(variables, rng, rows))


def random_vectors(variables: Variables, rng: np.random.Generator, count: int) -> Array:
    """Angles and whole numbers are uniform. The others are around their typical values, and clear of their bounds."""
    share = rng.uniform(0.05, 0.95, (count, variables.size))
    low = np.maximum(variables.low, variables.typical - variables.unit)
    high = np.minimum(variables.high, variables.typical + variables.unit)
    low = np.where(variables.integer, np.ceil(variables.low) - 0.5, np.where(variables.angle, variables.low, low))
    high = np.where(variables.integer, np.floor(variables.high) + 0.5, np.where(variables.angle, variables.high, high))
    vectors = low + share * (high - low)
    return np.where(variables.integer, np.rint(vectors), vectors)


def model_digest(scenario: Scenario) -> str:
    """Of the model's code with the constants that it reads, and of what it gives now on the probe.

    The second part covers what no digest of code can, such as a file that the model reads.
    """
    classes = [parent for parent in type(scenario.model).__mro__ if parent not in (*MODELS.values(), object)]
    members = [(name, member) for parent in classes for name, member in vars(parent).items() if name[:2] != "__"]
    code = [(name, getattr(member, "fget", None) or getattr(member, "__func__", member)) for name, member in members]
    channels, vectors = probe_of(scenario)
    variables = Variables(dataclasses.replace(scenario))  # a new scenario, which has not kept its variables
    with np.errstate(all="ignore"):
        outcome = simulate_rows(scenario, channels, variables.split(vectors))
    return fingerprint(code, variables.low, variables.high, variables.typical, vars(outcome))


def has_unbounded_efficiency(scenario: Scenario) -> bool:
    """Whether slower and slower CPUs, with nothing else running, stay feasible while EE grows, as in the paper."""
    variables = checked_variables(scenario)
    channels, vectors = probe_of(scenario)
    vectors = np.where(variables.entries_of(*ALLOCATION_FIELDS), variables.low, vectors)
    creeping = variables.entries_of("cpu_frequency") * variables.unit
    with np.errstate(all="ignore"):
        slow, slower = (
            simulate_rows(scenario, channels, variables.split(vectors + share * creeping)) for share in (1e-5, 1e-6)
        )
    return bool(np.any(slower.feasible & (slower.energy_efficiency > 2 * slow.energy_efficiency)))


def _check(scenario: Scenario) -> None:
    _check_spelling(scenario)
    _check_variables(scenario)
    channels, vectors = probe_of(scenario)
    together = _results(scenario, channels, vectors)
    for row in (0, len(vectors) - 1):
        alone = _results(scenario, channels[row : row + 1], vectors[row : row + 1])
        for (step, part), values in together.items():
            if not np.allclose(alone[step, part][0], values[row], rtol=_SAME, atol=_SAME * _finite_size(values)):
                problem = "a row's result depends on the other rows of the batch, or on chance"
                raise _fault(scenario, step, f"{problem}. Give each sum or mean an axis, as in .sum(-1)")
    _warn_of_signs(scenario, together)
    if not any(("constraints", f"{name} used") in together for name in ("bits", "energy", "time")):
        warn(str(_fault(scenario, "constraints", "it keeps none of bits, energy and time: does it lack super()?")))
    _warn_of_idle_variables(scenario, channels, vectors, together)
    _warn_of_nan_at_bounds(scenario, channels, vectors)


def _finite_size(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _check_spelling(scenario: Scenario) -> None:
    """A misspelt step overrides nothing, so the paper's numbers would stand under the model's name."""
    model = scenario.model
    if hasattr(model, "minimize"):
        raise InputError(f"the model {model_name(model)} sets minimize, which is spelt minimise")
    if type(model).objective is Model.objective and model.minimise:
        raise InputError(f"the model {model_name(model)} sets minimise, but has no method `objective` to minimise")
    inherited = [name for name in vars(Model) if getattr(type(model), name) is getattr(Model, name)]
    for name in sorted({*dir(model)} - {*dir(Model), *parameters_of(model)}):
        if not name.startswith("_") and (meant := difflib.get_close_matches(name, inherited, 1, _ALIKE_NAMES)):
            warn(f"{name} of the model {model_name(model)} overrides nothing. Did you mean {meant[0]}?")


def _check_variables(scenario: Scenario) -> None:
    try:
        variables = scenario.variables
    except Exception as error:
        raise _raised(scenario, error) from error
    if not isinstance(variables, Mapping) or not all(isinstance(value, Variable) for value in variables.values()):
        raise _fault(scenario, "variables", "it must give a dict of Variable objects by their names")
    for name in ("phases", *ALLOCATION_FIELDS):
        if name not in variables:
            advice = f"it lacks {name}. Start from super().variables(scenario), and fix an unwanted one by low = high"
            raise _fault(scenario, "variables", advice)
    for name in variables:
        if (
            not str(name).isidentifier()
            or keyword.iskeyword(name)
            or name in _RESERVED
            or name.endswith(("_slack", "_violation"))
        ):
            raise _fault(scenario, "variables", f"{name!r} cannot name a variable: choose another name")
    if "beacon_power" in variables and variables["beacon_power"].size != 1:
        raise _fault(scenario, "variables", "beacon_power is one number. Give a power for each slot another name")


def _results(scenario: Scenario, channels: Channels, vectors: Array) -> dict[tuple[str, str], Array]:
    """Each step's arrays, with a row for each draw, once their shapes and values are checked."""
    results: dict[tuple[str, str], Array] = {}
    faults: list[InputError] = []

    def watch(step: str, result: object) -> None:
        try:
            for part, values in _checked_parts(scenario, step, result, len(vectors)):
                results[step, part] = values
                if np.isnan(values).any():
                    raise _nan_fault(scenario, step, channels, vectors)
        except InputError as error:
            faults.append(error)
            raise

    try:
        with np.errstate(all="ignore"):
            simulate_rows(scenario, channels, variables_of(scenario).split(vectors), watch)
    except Exception as error:
        if faults:
            raise
        raise _raised(scenario, error) from error
    return results


def _checked_parts(scenario: Scenario, step: str, result: object, rows: int) -> Iterator[tuple[str, Array]]:
    each = rows, scenario.num_devices
    if step == "gains":
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise _fault(scenario, step, "it must give two arrays: the downlink's and the uplink's power gains")
        for part, gains in zip(("the downlink gain", "the uplink gain"), result, strict=True):
            yield part, _shaped(scenario, step, part, gains, [each], "(rows, K)")
    elif step == "constraints":
        yield from _checked_constraints(scenario, result, rows)
    elif step == "overhead":
        yield "", np.broadcast_to(_shaped(scenario, step, "its result", result, [(), (rows,)], "(rows,)"), rows)
    elif step == "objective":
        values = _shaped(scenario, step, "its result", result, [(rows,)], "(rows,)")
        if (values < 0).any():
            raise _fault(scenario, step, "it is negative, so an outage, which counts as 0, would be better")
        yield "", values
    else:
        yield "", _shaped(scenario, step, "its result", result, [each], "(rows, K)")


def _checked_constraints(scenario: Scenario, constraints: object, rows: int) -> Iterator[tuple[str, Array]]:
    step = "constraints"
    if not isinstance(constraints, Mapping):
        raise _fault(scenario, step, "it must give a dict from names to pairs (used, available)")
    for name, pair in constraints.items():
        if not isinstance(name, str) or name == "bounds" or not isinstance(pair, tuple | list) or len(pair) != 2:
            raise _fault(scenario, step, f'{name!r} must be a text other than "bounds", with a pair (used, available)')
        sides = [_real(scenario, step, name, side) for side in pair]
        shapes = " and ".join(str(side.shape) for side in sides)
        problem = (
            f"the sides of {name} have the shapes {shapes} for {rows} rows. Each must be (rows, any), (any,) or a "
            "number: after a sum over the devices, add [..., None]"
        )
        if any(side.ndim > 2 or (side.shape == (rows,) and rows > 1) for side in sides):
            raise _fault(scenario, step, problem)
        try:
            *sides, _ = np.broadcast_arrays(*sides, np.empty((rows, 1)))
        except ValueError:
            raise _fault(scenario, step, problem) from None
        yield f"{name} used", sides[0]
        yield f"{name} available", sides[1]


def _real(scenario: Scenario, step: str, part: str, values: object) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        hint = ": a power gain is abs(amplitude)**2" if array.dtype.kind == "c" else ""
        kind = "complex" if hint else f"a {type(values).__name__}"
        raise _fault(scenario, step, f"{part} is {kind}, but must be an array of real numbers{hint}")
    return array.astype(float)


def _shaped(
    scenario: Scenario, step: str, part: str, values: object, shapes: list[tuple[int, ...]], wanted: str
) -> Array:
    array = _real(scenario, step, part, values)
    if array.shape not in shapes:
        raise _fault(scenario, step, f"{part} has the shape {array.shape}, but must have {wanted} = {shapes[-1]}")
    return array


def _nan_fault(scenario: Scenario, step: str, channels: Channels, vectors: Array) -> InputError:
    """Run again so that NumPy stops at the line that makes the NaN."""
    try:
        with np.errstate(all="ignore", invalid="raise"):
            simulate_rows(scenario, channels, variables_of(scenario).split(vectors))
    except FloatingPointError as error:
        if place := _users_line(error):
            return InputError(f"{_model_at(scenario, place)}: it gives a NaN ({error})")
    return _fault(scenario, step, "it gives a NaN")


def _warn_of_signs(scenario: Scenario, results: dict[tuple[str, str], Array]) -> None:
    for (step, part), values in results.items():
        if not (values < 0).any():
            continue
        if step != "constraints":
            warn(str(_fault(scenario, step, "it is negative for some decisions: does it lack a .clip(0, None)?")))
            continue
        name, _, side = part.rpartition(" ")
        if not results[step, f"{name} {'available' if side == 'used' else 'used'}"].any():
            problem = (
                f"{name} has 0 on one side, where no relative tolerance applies. Write (x, limit), not (x − limit, 0)"
            )
            warn(str(_fault(scenario, step, problem)))


def _warn_of_idle_variables(
    scenario: Scenario, channels: Channels, vectors: Array, usual: dict[tuple[str, str], Array]
) -> None:
    variables = variables_of(scenario)
    others = random_vectors(variables, np.random.default_rng(_PROBE_SEED + 1), len(vectors))
    for name, span in variables.spans.items():
        chosen = variables.entries_of(name)
        if (variables.low == variables.high)[span].all():
            continue  # it is fixed on purpose, as is the frequency of devices that have no CPU
        changed = _results(scenario, channels, np.where(chosen, others, vectors))
        if chosen.any() and all(np.array_equal(changed[key], usual[key]) for key in usual):
            warn(f"the variable {name} of the model {model_name(scenario.model)} changes nothing on this scenario")


def _warn_of_nan_at_bounds(scenario: Scenario, channels: Channels, vectors: Array) -> None:
    """An optimum often lies on a bound, such as a slot of length 0."""
    variables = variables_of(scenario)
    for name in variables.spans:
        for which, bound in (("lower", variables.low), ("upper", variables.high)):
            at_bound = np.where(variables.entries_of(name) & np.isfinite(bound), bound, vectors)
            try:
                _results(scenario, channels, at_bound)
            except InputError as error:
                if "NaN" not in str(error):
                    raise
                warn(f"{error}, when {name} is at its {which} bound. Such decisions count as outages")
                return


def _model_at(scenario: Scenario, place: str) -> str:
    return f"in the model {model_name(scenario.model)}, {place}"


def _fault(scenario: Scenario, step: str, problem: str) -> InputError:
    """It names the last `return` of the step, in the class that overrides it."""
    method = getattr(scenario.model, step)
    code = inspect.unwrap(method).__code__
    try:
        lines, first = inspect.getsourcelines(method)
    except OSError:  # typed at a prompt
        lines, first = [""], code.co_firstlineno
    last = max((number for number, line in enumerate(lines) if line.lstrip().startswith("return")), default=0)
    place = f"{Path(code.co_filename).name}, line {first + last}, in {step}"
    return InputError(f"{_model_at(scenario, place)}: {problem}")


def _raised(scenario: Scenario, error: Exception) -> InputError:
    problem = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if "read-only" in problem:
        problem = "it changes one of its arguments in place: write x = x * y, not x *= y"
    if place := _users_line(error):
        return InputError(f"{_model_at(scenario, place)}: {problem}")
    if isinstance(error, InputError):
        return InputError(problem)
    steps = [call.name for call in traceback.extract_tb(error.__traceback__) if hasattr(Model, call.name)]
    if steps:  # one of the paper's, which met an array that it does not expect
        problem += f", in the step {steps[0]}. If a variable has a new size, override each step that reads it"
    return InputError(f"the model {model_name(scenario.model)} raised {problem}")


def _users_line(error: BaseException) -> str | None:
    calls = traceback.extract_tb(error.__traceback__)
    own = [call for call in calls if is_users_file(Path(call.filename).resolve())]
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno}, in {own[-1].name}" if own else None
