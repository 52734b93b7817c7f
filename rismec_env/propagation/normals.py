"""NumPy's own stream of normals, inlined. Drawing them is most of a vector step, and this takes half the time.

The generator is O'Neill's PCG64, and the sampler is the ziggurat of Marsaglia and Tsang with NumPy's tables.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.random._constants import fi_double, ki_double, wi_double, ziggurat_nor_inv_r, ziggurat_nor_r

from rismec_env.jit import Array, record_type, subroutine

_STATE = record_type("", high=np.uint64, low=np.uint64, step_high=np.uint64, step_low=np.uint64)
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_THRESHOLDS = ki_double.astype(np.int64)


@contextmanager
def borrowed_state(rng: np.random.Generator) -> Iterator[Array]:
    """The state of a PCG64 generator as one record. The generator goes on from where the block leaves it."""
    saved: Any = rng.bit_generator.state
    state = np.array([(*divmod(saved["state"]["state"], 2**64), *divmod(saved["state"]["inc"], 2**64))], _STATE)
    yield state
    saved["state"]["state"] = int(state["high"][0]) << 64 | int(state["low"][0])
    rng.bit_generator.state = saved


@intrinsic
def _advance(typing_context: Any, high: Any, low: Any, step_high: Any, step_low: Any) -> Any:
    """The next state's two halves and its output, in the 128-bit arithmetic that numba lacks."""

    def generate(context: Any, builder: Any, signature: Any, halves: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        state, step = (
            builder.or_(builder.shl(builder.zext(upper, wide), wide(64)), builder.zext(lower, wide))
            for upper, lower in (halves[:2], halves[2:])
        )
        state = builder.add(builder.mul(state, wide(_MULTIPLIER)), step)
        upper, lower = builder.trunc(builder.lshr(state, wide(64)), word), builder.trunc(state, word)
        mixed, turn = builder.xor(upper, lower), builder.lshr(upper, word(58))
        output = builder.or_(builder.lshr(mixed, turn), builder.shl(mixed, builder.and_(builder.neg(turn), word(63))))
        return context.make_tuple(builder, signature.return_type, (upper, lower, output))

    return types.Tuple((types.uint64, types.uint64, types.int64))(high, low, step_high, step_low), generate


@subroutine
def _bits(state: Any) -> Any:
    state.high, state.low, output = _advance(state.high, state.low, state.step_high, state.step_low)
    return output


@subroutine
def _uniform(state: Any) -> Any:
    return (_bits(state) >> 11 & 2**53 - 1) * 2.0**-53


@subroutine
def _in_wedge(state: Any, layer: int, height: int, value: float) -> float:
    """The rare draw outside its layer's rectangle: its size, or NaN if it is rejected."""
    while layer == 0:
        beyond = -ziggurat_nor_inv_r * math.log1p(-_uniform(state))
        if -2 * math.log1p(-_uniform(state)) > beyond * beyond:
            return (ziggurat_nor_r + beyond) * (1 - 2 * (height >> 8 & 1))
    density = (fi_double[layer - 1] - fi_double[layer]) * _uniform(state) + fi_double[layer]
    return value if density < math.exp(-0.5 * value * value) else math.nan


@subroutine
def fill_normals(state: Any, normals: Array) -> None:
    """What `rng.standard_normal(len(normals))` gives."""
    at, high, low = 0, state.high, state.low
    while at < len(normals):
        high, low, bits = _advance(high, low, state.step_high, state.step_low)
        layer, height = bits & 0xFF, bits >> 9 & 2**52 - 1
        value = height * wi_double[layer] * (1 - (bits >> 7 & 2))
        if height >= _THRESHOLDS[layer]:
            state.high, state.low = high, low
            value = _in_wedge(state, layer, height, value)
            high, low = state.high, state.low
            if math.isnan(value):
                continue
        normals[at] = value
        at += 1
    state.high, state.low = high, low
