"""Channel files: `.npz`, MATLAB `.mat` and long-form CSV."""

import os
from pathlib import Path

import numpy as np

from rismec_env.channels import LINK_AXES, Channels, as_batch, require_fit
from rismec_env.errors import InputError
from rismec_env.files import arrays as array_files
from rismec_env.files.axes import arrange, axes_text
from rismec_env.files.channel_csv import read_channel_csv, write_channel_csv
from rismec_env.files.text import require_version
from rismec_env.jit import Array
from rismec_env.limits import MAX_DEVICES, MAX_DRAWS, MAX_ELEMENTS, require_count
from rismec_env.scenario import Scenario

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".csv")
_NAMES = {name.replace("_", ""): name for name in (*LINK_AXES, "format_version", "axes")}


def _known_name(name: str) -> str | None:
    return _NAMES.get(name.lower().replace("_", ""))


def checked_suffix(path: str | os.PathLike[str], allowed: tuple[str, ...] = SUFFIXES) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"{path} must end in one of {', '.join(allowed)}")
    return suffix


def load_channels(source: str | os.PathLike[str], scenario: Scenario | None, axes: str | None) -> Channels:
    path, suffix = Path(source), checked_suffix(source)
    if not path.is_file():
        raise InputError(f"no channel file {source}")
    try:
        links = read_channel_csv(path, FORMAT_VERSION) if suffix == ".csv" else _read_arrays(path, scenario, axes)
        channels = Channels(**links)
        require_count("the number of devices", channels.num_devices, most=MAX_DEVICES)
        require_count("the number of elements", channels.num_elements, least=0, most=MAX_ELEMENTS)
        require_count("the number of draws", len(as_batch(channels)), most=MAX_DRAWS)
        if scenario is not None:
            require_fit(scenario, channels)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    return channels


def _read_arrays(path: Path, scenario: Scenario | None, axes: str | None) -> dict[str, Array]:
    read = array_files.read_npz if path.suffix.lower() == ".npz" else array_files.read_mat
    found: dict[str, Array] = {}
    for spelled, array in read(path, lambda name: _known_name(name) is not None).items():
        name = str(_known_name(spelled))
        if name in found:
            raise InputError(f"{name} is there twice, in different spellings")
        found[name] = array
    version = found.pop("format_version", np.ones(1, int)).ravel().tolist()
    require_version(path, version[0] if len(version) == 1 else version, FORMAT_VERSION)
    declared = found.pop("axes", None)
    if axes is None and declared is not None and declared.dtype.kind == "U":
        axes = "".join(declared.ravel())
    surface = [name for name, kinds in LINK_AXES.items() if "N" in kinds]
    if scenario is not None and scenario.num_elements == 0:
        found = {name: np.zeros(0) for name in surface} | found
    for name in LINK_AXES:
        if name not in found:
            raise InputError(f"the link {name} is missing; a channel file holds {', '.join(LINK_AXES)}")
        if found[name].dtype.kind not in "iufc":
            raise InputError(f"{name} must be a numeric array, not a cell, a text or a struct")
        for place in np.argwhere(~np.isfinite(found[name]))[:1]:
            where = f"({', '.join(map(str, place + 1))})" if read is array_files.read_mat else str(place.tolist())
            raise InputError(f"{name}{where} is {found[name][tuple(place)]}, not a finite gain")
    return arrange(found, scenario, axes, exact_shapes=read is array_files.read_npz)


def save_channels(channels: Channels, path: str | os.PathLike[str], mat_version: str) -> None:
    suffix = checked_suffix(path)
    if len(channels.batch_shape) > 1:
        raise InputError(f"a channel file has one draw axis, but these channels have the axes {channels.batch_shape}")
    if suffix == ".csv":
        write_channel_csv(channels, path, FORMAT_VERSION)
        return
    content = {"format_version": np.array(FORMAT_VERSION), "axes": axes_text(channels)} | vars(channels)
    if suffix == ".npz":
        array_files.write_npz(path, content)
    else:
        array_files.write_mat(path, content, mat_version)
