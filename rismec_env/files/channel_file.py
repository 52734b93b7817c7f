"""Channel files: ours in `.npz`, `.mat`, HDF5 and long-form CSV, and other simulators'."""

import os
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files.arrays import HDF5_SUFFIXES, Contents, listed, write_arrays
from rismec_env.files.axes import arrange
from rismec_env.files.axis_orders import ANY_AXIS, AxesLike, Orders, declared_axes, parse_orders
from rismec_env.files.channel_csv import is_long_form, read_channel_csv, write_channel_csv
from rismec_env.files.containers import READERS, contents_of, nothing, vectors_of
from rismec_env.files.decision_arrays import FIELDS
from rismec_env.files.keeping import keeping_old
from rismec_env.files.link_sources import SURFACE_LINKS, LinksLike, Source, parse_links
from rismec_env.files.row_numbers import ascending_order, numbering_among
from rismec_env.files.text import require_version
from rismec_env.files.unread import HOW_TO_NUMBER, refuse_other_half, refuse_shuffled_numbering
from rismec_env.jit import Array
from rismec_env.shapes import ANTENNA_AXES, LINK_AXES, Sizes

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".csv")
CHANNEL_SUFFIXES = (*SUFFIXES, *HDF5_SUFFIXES)
_HEADER = ("format_version", "axes")
_NAMES = {name.replace("_", ""): name for name in (*LINK_AXES, *_HEADER)}
# What our own files hold beside the links: the seed of test draws, and the labels of an exported data set.
_OUR_EXTRAS = ("seed", "env", "objective", "observations", "actions", "energy_efficiency", "bits", "energy", *FIELDS)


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


def listing_of(source: str | os.PathLike[str]) -> dict[str, str]:
    """Each variable's shape or kind. A long-form CSV has none."""
    path = Path(source)
    return {} if is_long_form(path) else contents_of(path, nothing).listing


def read_links(
    source: str | os.PathLike[str], sizes: Sizes | None, axes: AxesLike, links: LinksLike
) -> dict[str, Array]:
    """The six links, with the axes of `Channels`. `sizes` are a scenario's, if there is one."""
    path = Path(source)
    sources = parse_links(links)
    absent = {name for name, origin in sources.items() if origin.variable is None}
    if sizes and not sizes["N"]:
        absent.update(SURFACE_LINKS)
    orders = parse_orders(axes, has_surface=not absent.issuperset(SURFACE_LINKS))
    if not path.is_dir():
        checked_suffix(source, tuple(READERS))
    if not path.exists():
        raise InputError(f"no channel file {source}")
    if is_long_form(path):
        table = read_channel_csv(path, FORMAT_VERSION, sources, sizes, orders.subcarrier)
        found = {name: sources[name].gains(name, link) if name in sources else link for name, link in table.items()}
    else:
        found = _read_arrays(path, sizes, orders, sources, absent)
    powers = [name for name, origin in sources.items() if origin.form in ("power", "db")]
    if powers and found["g_iu"].any():
        warn(f"{path}: power gains have no phase, so that of {', '.join(powers)} counts as 0, which matters to the RIS")
    return found


def _read_arrays(
    path: Path, sizes: Sizes | None, orders: Orders, sources: dict[str, Source], absent: set[str]
) -> dict[str, Array]:
    named = {source.variable for source in sources.values()}
    contents = contents_of(path, lambda name: name in named or _known_name(name) not in (None, *sources))
    spellings = _spellings(contents, sources)
    header = {name: contents.arrays[spellings.pop(name)] for name in _HEADER if name in spellings}
    version = header.get("format_version", np.ones(1, int)).ravel().tolist()
    require_version(path, version[0] if len(set(map(str, version))) == 1 else version, FORMAT_VERSION)
    if missing := [name for name in LINK_AXES if name not in spellings and name not in absent]:
        raise InputError(_missing(missing, contents))
    found = {name: _gains(path, name, spelled, contents, sources) for name, spelled in spellings.items()}
    if not found:
        raise InputError("links says that every link is 0")

    is_ours = "format_version" in header
    replaced = [name for name in contents.listing if _known_name(name) in sources]  # by the user's own choice
    accounted = {*contents.arrays, *replaced, *(_OUR_EXTRAS if is_ours else ())}
    unread = {name: kind for name, kind in contents.listing.items() if name not in accounted}
    for name, gains in found.items():
        if not np.any(np.imag(gains)):
            refuse_other_half(name, spellings[name], unread)
    is_stated = bool(orders.usual or orders.own)
    if "axes" in header and not is_stated:
        orders = _stored_orders(path, header["axes"], has_surface=not absent.issuperset(SURFACE_LINKS))
    is_table = path.suffix.lower() == ".csv"
    if is_table and set(orders.usual) <= {"S", "Z"}:
        orders = orders._replace(usual=("D", ANY_AXIS, *orders.usual))
    trusted = is_table or (is_ours and not is_stated)
    arranged = arrange(found, sizes, orders, exact_shapes=path.suffix.lower() != ".mat", trusted=trusted)
    has_draws = arranged["g_pu"].ndim - 1 in (len(LINK_AXES["g_pu"]), len(ANTENNA_AXES["g_pu"]))
    if has_draws and not is_table:  # a table's rows are in order already
        vectors = vectors_of(path, unread, [len(arranged["g_pu"])])
        # Tables in a folder that number their own rows no longer line up with another file's numbers.
        numbering = numbering_among(vectors) if contents.row_numbers is None else None
        if numbering is None:
            refuse_shuffled_numbering(vectors)
        else:
            arranged = _in_order(path, arranged, numbering, vectors[numbering])
            del unread[numbering]
    _tell_of_unread(path, list(unread))
    return arranged


def _in_order(path: Path, links: dict[str, Array], numbering: str, numbers: Array) -> dict[str, Array]:
    order = ascending_order(numbers)
    if np.array_equal(order, np.arange(len(order))):
        return links
    warn(f"{path}: its draws are put in the order of {numbering}. Decisions in the file's order need those numbers too")
    return {name: link[order] for name, link in links.items()}


def _stored_orders(path: Path, axes: Array, has_surface: bool) -> Orders:
    if axes.dtype.kind not in "US":
        warn(f"{path}: its variable axes is not plain text, and is ignored: in MATLAB, use single quotes")
        return parse_orders(None)
    return parse_orders(",".join(axes.astype(str).ravel()), has_surface)


def _spellings(contents: Contents, sources: dict[str, Source]) -> dict[str, str]:
    """The variable behind each link, and behind the header's entries."""
    spellings: dict[str, str] = {}
    for spelled in contents.arrays:
        name = _known_name(spelled)
        if name in spellings:
            raise InputError(
                f"{name} is there twice, as {spellings[name]} and as {spelled}: "
                f"choose with --channel-links {name}={spelled}, or stack the draws in one array"
            )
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
    array = contents.arrays[spelled]
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be a numeric array, and is {contents.listing[spelled]}")
    gains = sources.get(name, Source(spelled)).gains(name, array)
    if not np.isfinite(gains).all():
        place = np.argwhere(~np.isfinite(gains))[0]
        where = f"({', '.join(map(str, place + 1))})" if path.suffix.lower() == ".mat" else str(place.tolist())
        raise InputError(f"{spelled}{where} is {array[tuple(place)]}, not a finite gain")
    return gains


def _tell_of_unread(path: Path, unread: list[str]) -> None:
    if unread:
        verb = "is" if len(unread) == 1 else "are"
        warn(
            f"{path}: {listed(unread)} {verb} not read: the six links must be the whole complex gains. {HOW_TO_NUMBER}"
        )


def write_links(
    links: dict[str, Array], batched: bool, path: str | os.PathLike[str], mat_version: str, **about: int
) -> None:
    """The links have one draw axis, which the file keeps if they are `batched`. A CSV has no room for `about`."""
    suffix = checked_suffix(path, CHANNEL_SUFFIXES)
    layout = ANTENNA_AXES if links["g_pu"].ndim > 2 else LINK_AXES
    header = {"format_version": np.array(FORMAT_VERSION), "axes": declared_axes(layout, batched)}
    with keeping_old(path) as draft:
        if suffix == ".csv":
            write_channel_csv(links, layout, batched, draft, FORMAT_VERSION)
        else:
            arrays = links if batched else {name: link[0] for name, link in links.items()}
            write_arrays(draft, {**header, **about, **arrays}, suffix, mat_version)
