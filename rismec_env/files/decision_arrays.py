"""One method's decisions as a file holds them, and putting them in the order of the draws."""

from dataclasses import dataclass, field

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files.row_numbers import ascending_order
from rismec_env.jit import Array

FIELDS = (
    *("phases", "backscatter_time", "active_time", "reflection", "transmit_power", "cpu_frequency"),
    *("execution_time", "beacon_power", "beam", "feasible"),
)
BEAM_PARTS = ("beam_real", "beam_imag")


@dataclass
class DecisionArrays:
    fields: dict[str, Array]  # as stored
    draws_first: bool = False  # the file's form leaves no other order of axes
    draw_numbers: Array | None = None  # in file order
    about: dict[str, Array] = field(default_factory=dict)  # the seed and g_pu of its draws, where the file tells
    unread: dict[str, Array] = field(default_factory=dict)  # vectors that could be the numbers of its draws
    draw_axis: str | None = None  # "first" or "last", as stored for arrays that are square
    is_ours: bool = False  # written by `save_decisions`
    is_bare_table: bool = False  # a CSV with no names, whose rows are draws unless its shape says otherwise

    def __post_init__(self) -> None:
        if parts := [name for name in BEAM_PARTS if name in self.fields]:
            if "beam" in self.fields:
                raise InputError(f"it holds the beam twice, as beam and as {parts[0]}")
            real, imag = (self.fields.pop(name, np.zeros(())) for name in BEAM_PARTS)
            if len(parts) == 2 and real.shape != imag.shape:
                raise InputError(f"beam_real has shape {real.shape}, but beam_imag has {imag.shape}")
            self.fields["beam"] = real + 1j * imag

    def oriented(self, name: str, count: int, width: int, frames: int) -> Array:
        """A field as (count, width), in file order. The `count` rows are episodes of `frames` frames."""
        array = self.fields[name]
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers")
        if name != "beam":
            if array.imag.any():
                remedy = ": store the angles, in radians" if name == "phases" else ""
                raise InputError(f"{name} is complex{remedy}")
            array = array.real.astype(float)
        if not width:
            if array.size:
                warn("the stored phases are not read, since the scenario has no RIS (num_elements = 0)")
            return np.zeros((count, 0))
        if array.size == 1 and name != "phases":
            return np.full((count, width), array.flat[0])

        axes = self._draw_axes(array.shape, width)
        if not axes:
            raise InputError(f"{name} has shape {array.shape}, but the scenario needs {width} values for each draw")
        held = array.size // width
        if held != count:
            episodes, rest = divmod(held, frames)
            remedy = f"store all {frames} frames of each episode" if rest else f"give --draws {episodes}"
            raise InputError(f"{name} holds {held:,} draws, but {count:,} are scored: {remedy}, if none is missing")
        if len(axes) > 1 and count > 1 and width > 1 and not self.is_bare_table:
            raise InputError(
                f"{name} is square: store it in a .mat or .npz file beside draw_axis = 'first' or 'last', "
                "to say which axis counts draws"
            )
        return array.reshape(count, width) if axes[0] == "first" else array.reshape(width, count).T

    def _draw_axes(self, shape: tuple[int, ...], width: int) -> list[str]:
        """The axes that could count draws, if each draw has `width` values."""
        long = [size for size in shape if size != 1]
        if 0 in shape or len(long) > (1 if width == 1 else 2):
            return []
        if width == 1:
            return ["first"]
        if self.draws_first:
            return ["first"] if long[-1:] == [width] and (len(long) == 2 or shape[0] == 1) else []
        fitting = [axis for axis, own in (("first", long[-1:]), ("last", long[:1])) if own == [width]]
        return [self.draw_axis] if self.draw_axis and len(fitting) > 1 else fitting


def draw_order(numbers: Array, expected: Array | None) -> Array:
    """The order that sorts the draws' numbers, which are 0 to n − 1 or else `expected`, or one higher."""
    numbers = np.ravel(numbers)
    count = len(numbers)
    order = ascending_order(numbers)
    ordered = numbers.real[order].astype(int)
    choices = [np.arange(count)] if expected is None else [np.arange(count), expected]
    if any(np.array_equal(ordered - base, choice) for choice in choices for base in (0, 1)):
        return order
    missing = np.setdiff1d(np.arange(count) + np.clip(ordered[0], 0, 1), ordered)[0]
    raise InputError(
        f"its draws are numbered {ordered[0]} to {ordered[-1]}, and draw {missing} is missing: store every draw, "
        "with zeros for an outage, and count them from 0 or 1"
    )
