"""How kernels call a harvester that a user has added, without being compiled again.

Each such curve is compiled by itself, in memory, into a C function. Kernels find the newest one through a symbol, and
each function hands a device that is not its own to the one before it. So nothing of a user's curve is cached on disk.
"""

import ctypes
import math
from collections.abc import Callable

import numba
import numpy as np
from llvmlite import binding, ir
from numba import TypingError, types
from numba.extending import intrinsic, overload, register_jitable

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.harvesters.harvester import FORMULAS, Harvester
from rismec_env.jit import INTERPRETED, NumbaObject, compiled_as, subroutine

LINKED: dict[int, Harvester] = {}  # by the code in a device's field `harvester`
POWER, SLOPES, INVERSE, BEST_ABSORPTION, CONVEX_BELOW = range(len(FORMULAS))

_SYMBOL = "rismec_newest_harvester"
_newest = ctypes.c_int64(0)  # the address of its C function
binding.add_symbol(_SYMBOL, ctypes.addressof(_newest))
_c_functions: list[NumbaObject] = []  # kept, or their code would be freed
_PAIR = types.UniTuple(types.float64, 2)


def _c_arguments(device: NumbaObject) -> tuple[NumbaObject, ...]:
    """The device, the formula's number, and up to three arguments of the formula."""
    return device, types.int64, types.float64, types.float64, types.float64


@intrinsic
def _newest_address(typing_context: NumbaObject) -> NumbaObject:
    def generate(context: NumbaObject, builder: NumbaObject, *_: NumbaObject) -> NumbaObject:
        module = builder.module
        return builder.load(module.globals.get(_SYMBOL) or ir.GlobalVariable(module, ir.IntType(64), _SYMBOL))

    return types.int64(), generate


@intrinsic
def _call_address(
    typing_context: NumbaObject, address: NumbaObject, device: NumbaObject, formula: NumbaObject, x: NumbaObject,
    y: NumbaObject, z: NumbaObject,
) -> NumbaObject:  # fmt: skip
    def generate(context: NumbaObject, builder: NumbaObject, _: NumbaObject, values: NumbaObject) -> NumbaObject:
        address, *arguments = values
        kind = ir.FunctionType(context.get_value_type(_PAIR), [argument.type for argument in arguments])
        # "readonly" lets the loops around the call keep their values in registers.
        return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments, attrs=("readonly", "nounwind"))

    return _PAIR(types.int64, *_c_arguments(device)), generate


@subroutine
def _call(address: int, device: DeviceRecord, formula: int, x: float, y: float, z: float) -> tuple[float, float]:
    if address == 0:  # no linked curve has the device's code
        return math.nan, math.nan
    return _call_address(address, device, formula, x, y, z)


def _call_newest(device: DeviceRecord, formula: int, x: float, y: float, z: float) -> tuple[float, float]:
    return _call(_newest_address(), device, formula, x, y, z)


@compiled_as(_call_newest)
def _evaluate(device: DeviceRecord, formula: int, x: float, y: float, z: float) -> tuple[float, float]:
    """A formula of the device's linked curve. All but the slopes leave the second result unused."""
    function = getattr(LINKED[int(device.harvester)], FORMULAS[formula])
    result = function(device, (x, y, z) if formula == BEST_ABSORPTION else np.float64(x))
    first, second = result if formula == SLOPES else (result, 0.0)
    return np.float64(first), np.float64(second)


@subroutine
def _power(device: DeviceRecord, incident: float) -> float:
    return _evaluate(device, POWER, incident, 0.0, 0.0)[0]


@subroutine
def _slopes(device: DeviceRecord, incident: float) -> tuple[float, float]:
    return _evaluate(device, SLOPES, incident, 0.0, 0.0)


@subroutine
def _inverse(device: DeviceRecord, harvest: float) -> float:
    return _evaluate(device, INVERSE, harvest, 0.0, 0.0)[0]


@subroutine
def _best_absorption(device: DeviceRecord, arguments: tuple[float, float, float]) -> float:
    incident, snr, price = arguments
    return _evaluate(device, BEST_ABSORPTION, incident, snr, price)[0]


@subroutine
def _convex_below(device: DeviceRecord, _: float) -> float:
    return _evaluate(device, CONVEX_BELOW, 0.0, 0.0, 0.0)[0]


# Stands for whichever linked curve a device has.
ANY_LINKED = Harvester((), _power, _slopes, _inverse, _best_absorption, _convex_below)


def _as_float(value: float | Array) -> float:
    return float(value)


@overload(_as_float, strict=False)
def _compile_as_float(value: NumbaObject) -> NumbaObject:
    """A formula may give an array with one entry: `np.where` does so even of a number."""
    if isinstance(value, types.Array):
        return lambda value: np.float64(value.item())
    return lambda value: np.float64(value)


@subroutine
def _as_number(watts: float) -> float:
    return watts


@register_jitable
def _as_array(watts: float) -> Array:
    """Slower, but numba has some NumPy functions, such as `np.clip`, for arrays only."""
    return np.full(1, watts)


def link(code: int, harvester: Harvester, record_type: np.dtype[np.void]) -> None:
    """From now on, `ANY_LINKED` is this snapshot for the devices with this code. It raises what numba raises."""
    if not INTERPRETED:
        try:
            function = _compile(code, harvester, record_type, _as_number)
        except TypingError:
            function = _compile(code, harvester, record_type, _as_array)
        _c_functions.append(function)
        _newest.value = function.address
    LINKED[code] = harvester


def _compile(
    code: int, harvester: Harvester, record_type: np.dtype[np.void], given: Callable[[float], float | Array]
) -> NumbaObject:
    """`given` is the form in which the power and the slopes get their watts."""
    previous = _newest.value
    power, slopes, inverse, best_absorption, convex_below = (getattr(harvester, name) for name in FORMULAS)

    def evaluate(device: DeviceRecord, formula: int, x: float, y: float, z: float) -> tuple[float, float]:
        if device.harvester != code:
            return _call(previous, device, formula, x, y, z)
        try:
            if formula == POWER:
                return _as_float(power(device, given(x))), 0.0
            if formula == SLOPES:
                first, second = slopes(device, given(x))
                return _as_float(first), _as_float(second)
            if formula == INVERSE:
                return _as_float(inverse(device, x)), 0.0
            if formula == BEST_ABSORPTION:
                return _as_float(best_absorption(device, (x, y, z))), 0.0
            return _as_float(convex_below(device, x)), 0.0
        except Exception:  # a C function cannot raise, and would return 0
            return math.nan, math.nan

    return numba.cfunc(_PAIR(*_c_arguments(numba.from_dtype(record_type))), error_model="numpy")(evaluate)
