"""Array code that serves NumPy arrays and torch tensors alike. Nothing here imports torch."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard, TypeVar

import numpy as np
from array_api_compat import array_namespace, is_torch_array
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import torch

Array = NDArray[Any]
Tensor: TypeAlias = "torch.Tensor"
Values = TypeVar("Values", float, Array)  # one number in compiled code, and from Python also an array
ArrayOrTensor = TypeVar("ArrayOrTensor", Array, "torch.Tensor")


def is_tensor(value: object) -> "TypeGuard[torch.Tensor]":
    return type(value) is not np.ndarray and is_torch_array(value)


def namespace(array: ArrayOrTensor) -> ModuleType:
    """NumPy, or its like for a tensor. It is `array_namespace`, with a short cut that solvers gain a fifth from."""
    return np if type(array) is np.ndarray else array_namespace(array)


def array_like(value: ArrayLike, like: ArrayOrTensor) -> ArrayOrTensor:
    """A constant, such as a per-device field, as an array of the same library, precision and device as `like`."""
    if isinstance(like, np.ndarray):
        return np.asarray(value, like.dtype)
    constant: ArrayOrTensor = namespace(like).as_tensor(value, dtype=like.dtype, device=like.device)
    return constant


def as_numpy(values: ArrayOrTensor) -> Array:
    return values.numpy(force=True) if is_tensor(values) else np.asarray(values)


def rounded(values: ArrayOrTensor) -> ArrayOrTensor:
    """To whole numbers. A tensor's gradient passes as if nothing were rounded: the straight-through estimator."""
    if isinstance(values, np.ndarray):
        return np.rint(values)
    return values.round() + (values - values.detach())


def ratio(above: ArrayOrTensor, below: ArrayOrTensor) -> ArrayOrTensor:
    """0 where `below` is 0, with a finite gradient there."""
    is_zero = below == 0
    return above * ~is_zero / (below + is_zero)


def squared(amplitude: ArrayOrTensor) -> ArrayOrTensor:
    """|z|², whose slope at 0 is finite."""
    return amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
