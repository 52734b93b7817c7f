"""Calling a function in another process, which may lack the user's code or hold an older version of it.

The user's functions, classes and modules are pickled by value, so that they act there as they do here. The source of
the user's modules goes along too, for the imports that a function makes only when it runs.
"""

import io
import marshal
import os
import pickle
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache, lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from baselines.scoring.running.cache import SOLVER_VERSION
from baselines.threads import one_blas_thread
from rismec_env import InputError
from rismec_env.user_code import SourceImporter, Sources, file_of, is_users_file, module_of, users_sources

_VERSION = f"{SOLVER_VERSION} {sys.implementation.cache_tag}"  # bytecode runs only on the Python that made it
_CachedFunction = type(cache(len))
_pickling = threading.Lock()  # cloudpickle has one list of the modules to pickle by value
_receiving = threading.Lock()
_raised: ContextVar[dict[str, Warning] | None] = ContextVar("raised", default=None)


def packed(calls: Sequence[Callable[[], object]]) -> list[tuple[object, ...]]:
    """The arguments of `call_packed` for each call. They are bytes and text, which a Dask scheduler leaves unopened."""
    pickles = []
    definitions: dict[str, object] = {}
    for call in calls:
        file = io.BytesIO()
        _Pickler(file, definitions).dump(call)
        pickles.append(file.getvalue())
    sources = users_sources(*definitions.values()) if definitions else {}
    sources.pop("__main__", None)  # the worker has its own
    shared = (_VERSION, _this_process(), pickle.dumps(sources))
    return [(*shared, call) for call in pickles]


def call_packed(version: str, sender: str, sources: bytes, call: bytes) -> tuple[Any, list[Warning]]:
    """In the worker: the call's result, and the warnings that Python would have shown there."""
    if version != _VERSION:
        raise InputError("a worker has another version of rismec, its solvers or Python: install the same everywhere")
    if sender != _this_process():  # a Dask worker can be a thread of the caller
        with _receiving:
            _receive(_set_up_worker(), pickle.loads(sources))
    raised: dict[str, Warning] = {}
    token = _raised.set(raised)
    try:
        with one_blas_thread():
            result = pickle.loads(call)()
    finally:
        _raised.reset(token)
    return result, list(raised.values())


def _this_process() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


class _Pickler(cloudpickle.Pickler):
    """Pickles by value whatever comes from a user's module. `definitions` gains one such object for each module."""

    def __init__(self, file: io.BytesIO, definitions: dict[str, object]) -> None:
        super().__init__(file)
        self.definitions = definitions
        self._registered: list[ModuleType] = []

    def dump(self, value: object) -> None:
        with _pickling:
            try:
                super().dump(value)
            except (TypeError, pickle.PicklingError) as error:
                raise InputError(f"the baseline cannot be sent to a worker process: {error}") from None
            finally:
                for module in self._registered:
                    cloudpickle.unregister_pickle_by_value(module)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle drops the file's name, by which an error shows the user's lines
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, ModuleType):
            self._send_by_value(value)
        elif isinstance(value, FunctionType | type | _CachedFunction) and self._send_by_value(module_of(value)):
            self.definitions[value.__module__] = value
            if isinstance(value, _CachedFunction):  # cloudpickle would send only its name
                return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)

    def _send_by_value(self, module: ModuleType | None) -> bool:
        """Whether the module is the user's."""
        if module is None or module.__name__ == "__main__":  # cloudpickle sends those by value anyway
            return True
        file = file_of(module)
        if file is None or not is_users_file(file):
            return False
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self._registered.append(module)
        return True


def _cached(function: Callable[..., object], parameters: dict[str, Any]) -> object:
    return lru_cache(**parameters)(function)


def _receive(importer: SourceImporter, sources: Sources) -> None:
    if any(importer.sources.get(name, source) != source for name, source in sources.items()):
        for name in importer.sources:  # one was edited, and any other may hold what it imported from that one
            sys.modules.pop(name, None)
    importer.sources = importer.sources | sources


@cache
def _set_up_worker() -> SourceImporter:
    """Once for each process, since `warnings.catch_warnings` is not safe in a Dask worker's threads."""
    show = warnings.showwarning

    def keep_or_show(message: Any, *details: Any, **more: Any) -> None:
        raised = _raised.get()
        if raised is None:
            show(message, *details, **more)
        else:
            raised[repr(message)] = message

    warnings.showwarning = keep_or_show
    warnings.simplefilter("always", append=True)  # the next caller needs a warning that an earlier one has had
    importer = SourceImporter({})
    sys.meta_path.insert(0, importer)
    return importer
