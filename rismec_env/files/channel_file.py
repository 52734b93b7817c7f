"""Channel files: `.npz`, MATLAB `.mat` and long-form CSV."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files import arrays as array_files
from rismec_env.files.axes import arrange
from rismec_env.files.channel_csv import OTHER_HALF, SCALE_FACTOR, read_channel_csv, write_channel_csv
from rismec_env.files.keeping import keeping_old
from rismec_env.files.matlab import mat_contents
from rismec_env.files.text import require_version
from rismec_env.jit import Array
from rismec_env.shapes import LINK_AXES, Sizes

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".csv")
_NAMES = {name.replace("_", ""): name for name in (*LINK_AXES, "format_version", "axes")}


def _key(name: str) -> str:
    return name.rpartition(".")[2].lower().replace("_", "")


def _known_name(name: str) -> str | None:
    """What a variable, or a field of one struct, stands for."""
    return _NAMES.get(_key(name)) if name.count(".") <= 1 else None


def checked_suffix(path: str | os.PathLike[str], allowed: tuple[str, ...] = SUFFIXES) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"{path} must end in one of {', '.join(allowed)}")
    return suffix


@contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(Path(path)) in str(error) else f"{Path(path)}: {error}") from None


def read_links(source: str | os.PathLike[str], sizes: Sizes | None, axes: str | None) -> dict[str, Array]:
    """The six links, with the axes of `Channels`. `sizes` are a scenario's, if there is one."""
    path, suffix = Path(source), checked_suffix(source)
    if not path.is_file():
        raise InputError(f"no channel file {source}")
    return read_channel_csv(path, FORMAT_VERSION) if suffix == ".csv" else _read_arrays(path, sizes, axes)


def _read_arrays(path: Path, sizes: Sizes | None, axes: str | None) -> dict[str, Array]:
    matlab = path.suffix.lower() == ".mat"
    contents = (mat_contents if matlab else array_files.npz_contents)(path, lambda name: bool(_known_name(name)))
    found: dict[str, Array] = {}
    spellings: dict[str, str] = {}
    for spelled, array in contents.arrays.items():
        name = str(_known_name(spelled))
        if name in found:
            raise InputError(f"{name} is there twice, as {spellings[name]} and as {spelled}")
        found[name], spellings[name] = array, spelled
    ours = "format_version" in found and axes is None
    version = found.pop("format_version", np.ones(1, int)).ravel().tolist()
    require_version(path, version[0] if len(version) == 1 else version, FORMAT_VERSION)
    declared = found.pop("axes", None)
    if axes is None and declared is not None:
        if declared.dtype.kind in "US":
            axes = ",".join(declared.astype(str).ravel())
        else:
            warn(f"{path}: its variable axes is not plain text, and is ignored: in MATLAB, use single quotes")
    surface = [name for name, kinds in LINK_AXES.items() if "N" in kinds]
    if sizes is not None and sizes["N"] == 0:
        found = {name: np.zeros(0) for name in surface} | found
    for name in LINK_AXES:
        if name not in found:
            raise InputError(
                f"the link {name} is missing. A channel file holds {', '.join(LINK_AXES)}, as variables or as the "
                f"fields of one struct. This one holds {contents.described()}"
            )
        if found[name].dtype.kind not in "iufc":
            raise InputError(f"{name} must be a numeric array, and is {contents.listing[spellings[name]]}")
        for place in np.argwhere(~np.isfinite(found[name]))[:1]:
            where = f"({', '.join(map(str, place + 1))})" if matlab else str(place.tolist())
            raise InputError(f"{name}{where} is {found[name][tuple(place)]}, not a finite gain")
    _check_unread(path, [name for name in contents.listing if name not in contents.arrays], found)
    return arrange(found, sizes, axes, exact_shapes=not matlab, trusted=ours)


def _check_unread(path: Path, unread: list[str], links: dict[str, Array]) -> None:
    """Name the variables that look like a part of the gains."""
    doubtful = []
    for name in unread:
        link = next((link for link in LINK_AXES if _key(link) in _key(name)), None)
        if link and not np.iscomplexobj(links[link]) and re.search(OTHER_HALF, _key(name).replace(_key(link), "")):
            raise InputError(f"{link} is real, and {name} looks like its other half: save one complex array")
        if link or re.search(SCALE_FACTOR, _key(name)):
            doubtful.append(name)
    if doubtful:
        warn(f"{path}: {', '.join(doubtful[:8])} is not read: the six links must be the whole complex gains")


def write_links(links: dict[str, Array], batched: bool, path: str | os.PathLike[str], mat_version: str) -> None:
    """The links have one draw axis, which the file keeps if they are `batched`."""
    suffix = checked_suffix(path)
    header = {"format_version": np.array(FORMAT_VERSION), "axes": "draw," * batched + "device,element"}
    with keeping_old(path) as draft:
        if suffix == ".csv":
            write_channel_csv(links, batched, draft, FORMAT_VERSION)
        else:
            arrays = links if batched else {name: link[0] for name, link in links.items()}
            array_files.write_arrays(draft, header | arrays, suffix, mat_version)
