"""Channel files: ours in `.npz`, `.mat` and long-form CSV, and other simulators'."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files import arrays as array_files
from rismec_env.files.arrays import Contents
from rismec_env.files.axes import AxesLike, Orders, arrange, declared_axes, parse_orders
from rismec_env.files.channel_csv import OTHER_HALF, SCALE_FACTOR, is_long_form, read_channel_csv, write_channel_csv
from rismec_env.files.containers import READERS, contents_of
from rismec_env.files.keeping import keeping_old
from rismec_env.files.link_sources import LinksLike, Source, parse_links
from rismec_env.files.text import require_version
from rismec_env.jit import Array
from rismec_env.shapes import ANTENNA_AXES, LINK_AXES, Sizes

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


def listing_of(source: str | os.PathLike[str]) -> dict[str, str]:
    """Each variable's shape or kind. A long-form CSV has none."""
    path = Path(source)
    return {} if is_long_form(path) else contents_of(path, lambda _: False).listing


def read_links(
    source: str | os.PathLike[str], sizes: Sizes | None, axes: AxesLike, links: LinksLike
) -> dict[str, Array]:
    """The six links, with the axes of `Channels`. `sizes` are a scenario's, if there is one."""
    path, sources, orders = Path(source), parse_links(links), parse_orders(axes)
    if not path.is_dir():
        checked_suffix(source, tuple(READERS))
    if not path.exists():
        raise InputError(f"no channel file {source}")
    if is_long_form(path):
        arrays = read_channel_csv(path, FORMAT_VERSION, sources, sizes)
        return {name: sources[name].gains(name, link) if name in sources else link for name, link in arrays.items()}
    named = {source.variable for source in sources.values()}
    contents = contents_of(path, lambda name: name in named or _known_name(name) not in (None, *sources))
    spellings = _spellings(contents, sources)
    header = {name: contents.arrays[spellings.pop(name)] for name in ("format_version", "axes") if name in spellings}
    version = header.get("format_version", np.ones(1, int)).ravel().tolist()
    require_version(path, version[0] if len(version) == 1 else version, FORMAT_VERSION)
    if axes is None and "axes" in header:
        if header["axes"].dtype.kind in "US":
            orders = parse_orders(",".join(header["axes"].astype(str).ravel()))
        else:
            warn(f"{path}: its variable axes is not plain text, and is ignored: in MATLAB, use single quotes")
    if path.suffix.lower() == ".csv" and not orders.usual:
        orders = Orders(("D", "KNLMA"), orders.own)

    absent = {name for name, source in sources.items() if source.variable is None}
    absent |= {name for name in LINK_AXES if sizes and not sizes["N"] and "N" in LINK_AXES[name]}
    if missing := [name for name in LINK_AXES if name not in spellings and name not in absent]:
        raise InputError(_missing(missing, contents))
    found = {name: _gains(path, name, spelled, contents, sources) for name, spelled in spellings.items()}
    if not found:
        raise InputError("links says that every link is 0")
    _check_unread(path, [name for name in contents.listing if name not in contents.arrays], found, sources)
    trusted = path.suffix.lower() == ".csv" or ("format_version" in header and axes is None)
    arranged = arrange(found, sizes, orders, exact_shapes=path.suffix.lower() != ".mat", trusted=trusted)
    powers = [name for name, source in sources.items() if source.form in ("power", "db")]
    if powers and arranged["g_iu"].any():
        warn(f"{path}: power gains have no phase, so that of {', '.join(powers)} counts as 0, which matters to the RIS")
    return arranged


def _spellings(contents: Contents, sources: dict[str, Source]) -> dict[str, str]:
    """The variable behind each link, and behind the header's entries."""
    spellings: dict[str, str] = {}
    for spelled in contents.arrays:
        name = _known_name(spelled)
        if name in spellings:
            raise InputError(f"{name} is there twice, as {spellings[name]} and as {spelled}")
        if name is not None and name not in sources:
            spellings[name] = spelled
    for name, source in sources.items():
        if source.variable is not None:
            if source.variable not in contents.arrays:
                raise InputError(f"there is no variable {source.variable} for {name}. It holds {contents.described()}")
            spellings[name] = source.variable
    return spellings


def _missing(missing: list[str], contents: Contents) -> str:
    deeper = {name: [found for found in contents.listing if _key(found) == _key(name)] for name in missing}
    flags = ",".join(f"{name}={found[0] if len(found) == 1 else 'NAME'}" for name, found in deeper.items())
    return (
        f"the link {missing[0]} is missing. It holds {contents.described()}. Name the variables with "
        f"--channel-links {flags} (links= in Python), with 0 for a blocked link, or surface=0 for no RIS"
    )


def _gains(path: Path, name: str, spelled: str, contents: Contents, sources: dict[str, Source]) -> Array:
    array, source = contents.arrays[spelled], sources.get(name, Source(spelled))
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be a numeric array, and is {contents.listing[spelled]}")
    gains = source.gains(name, array)
    for place in np.argwhere(~np.isfinite(gains))[:1]:
        where = f"({', '.join(map(str, place + 1))})" if path.suffix.lower() == ".mat" else str(place.tolist())
        raise InputError(f"{spelled}{where} is {array[tuple(place)]}, not a finite gain")
    return gains


def _check_unread(path: Path, unread: list[str], links: dict[str, Array], sources: dict[str, Source]) -> None:
    """Name the variables that look like a part of the gains."""
    doubtful = []
    for name in unread:
        if _key(name) in map(_key, sources):  # the user has put another in its place
            continue
        own = {link: _key(sources[link].variable or link if link in sources else link) for link in links}
        link = next(
            (
                link
                for link, key in own.items()
                if key in _key(name) and (len(key) > 2 or re.search(OTHER_HALF, _key(name).replace(key, "", 1)))
            ),
            None,
        )
        if link and not np.any(np.imag(links[link])) and re.search(OTHER_HALF, _key(name).replace(own[link], "", 1)):
            raise InputError(f"{link} is real, and {name} looks like its other half: save one complex array")
        if link or re.search(SCALE_FACTOR, _key(name)):
            doubtful.append(name)
    if doubtful:
        warn(f"{path}: {', '.join(doubtful[:8])} is not read: the six links must be the whole complex gains")


def write_links(
    links: dict[str, Array], batched: bool, path: str | os.PathLike[str], mat_version: str, **about: int
) -> None:
    """The links have one draw axis, which the file keeps if they are `batched`. A CSV has no room for `about`."""
    suffix, layout = checked_suffix(path), ANTENNA_AXES if links["g_pu"].ndim > 2 else LINK_AXES
    header = {"format_version": np.array(FORMAT_VERSION), "axes": declared_axes(layout, batched)}
    with keeping_old(path) as draft:
        if suffix == ".csv":
            write_channel_csv(links, layout, batched, draft, FORMAT_VERSION)
        else:
            arrays = links if batched else {name: link[0] for name, link in links.items()}
            array_files.write_arrays(draft, header | about | arrays, suffix, mat_version)
