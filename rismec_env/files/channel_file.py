"""Channel files: ours in `.npz`, `.mat`, HDF5 and long-form CSV, and other simulators'."""

import os
import re
from collections.abc import Collection, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, warn
from rismec_env.files.arrays import (
    HDF5_SUFFIXES,
    READ_SUFFIXES,
    WRITTEN_SUFFIXES,
    checked_suffix,
    members_in,
    write_arrays,
)
from rismec_env.files.axes import arrange
from rismec_env.files.channel_flags import (
    ANY_AXIS,
    SURFACE_LINKS,
    AxesLike,
    LinksLike,
    LinkSource,
    Orders,
    declared_axes,
    parse_links,
    parse_orders,
)
from rismec_env.files.csv_table import column_key, is_number, require_unit
from rismec_env.files.decision_file import FIELDS
from rismec_env.files.draw_numbers import (
    ascending_order,
    numbering_among,
    refuse_shuffled_numbering,
    require_same_rows,
    tell_of_unread,
    vectors_in,
)
from rismec_env.files.keeping import keeping_old
from rismec_env.files.long_csv import Entries, LongHeader, LongTable, find_header, labels_of, require_no_gaps
from rismec_env.files.members import PART_NAMES, Member, Members, described, load, open_cells, refuse_separate_part
from rismec_env.files.text import require_version, write_csv
from rismec_env.sizes import ANTENNA_AXES, ANTENNAS, LINK_AXES, Sizes, bytes_per_draw, require_fits

FORMAT_VERSION = 1
CHANNEL_SUFFIXES = (*WRITTEN_SUFFIXES, *HDF5_SUFFIXES)
_NAMES = {name.replace("_", ""): name for name in (*LINK_AXES, "format_version", "axes")}
# What our own files hold beside the links: the seed of test draws, and the labels of an exported data set.
_LABELS = ("observations", "actions", "value", "energy_efficiency", "bits", "energy", *FIELDS)
_OUR_EXTRAS = ("seed", "env", "objective", "model", *_LABELS)
# In long form: each axis's column, and the names that the columns may have.
_AXIS_COLUMNS = {"D": "draw", "K": "device", "N": "element"} | {axis: name[:-1] for axis, name in ANTENNAS.items()}
_COLUMN_NAMES = {"link": ("link", "field", "channel", "name"), "subcarrier": ("subcarrier",)}
_COLUMN_NAMES |= {_AXIS_COLUMNS[axis]: (column_key(_AXIS_COLUMNS[axis]),) for axis in ANTENNAS}

Links = dict[str, Array]
LinkSources = dict[str, LinkSource]


def listing_of(source: str | os.PathLike[str]) -> dict[str, str]:
    """Each member's shape or kind. A long-form CSV has none."""
    path = Path(source)
    members = {} if _long_header(path) else members_in(path, wanted=lambda name: False)
    return {name: member.description for name, member in members.items()}


def read_links(source: str | os.PathLike[str], sizes: Sizes | None, axes: AxesLike, links: LinksLike) -> Links:
    """The six links, with the axes of `Channels`. `sizes` are a scenario's, if there is one."""
    path = Path(source)
    sources = parse_links(links)
    absent = {name for name, origin in sources.items() if origin.variable is None}
    if sizes and not sizes["N"]:
        absent.update(SURFACE_LINKS)
    orders = parse_orders(axes, has_surface=not absent.issuperset(SURFACE_LINKS))
    if not path.is_dir():
        checked_suffix(source, READ_SUFFIXES)
    if not path.exists():
        raise InputError(f"no channel file {source}")
    if header := _long_header(path):
        found = _read_long_form(LongTable(path, header, FORMAT_VERSION), sizes, orders.subcarrier, sources)
    else:
        found = _read_arrays(path, sizes, orders, sources, absent)
    powers = [name for name, origin in sources.items() if origin.form in ("power", "db")]
    if powers and found["g_iu"].any():
        warn(f"{path}: power gains have no phase, so that of {', '.join(powers)} counts as 0, which matters to the RIS")
    return found


def write_links(links: Links, batched: bool, path: str | os.PathLike[str], mat_version: str, **about: int) -> None:
    """The links have one draw axis, which the file keeps if they are `batched`. A CSV has no room for `about`."""
    suffix = checked_suffix(path, CHANNEL_SUFFIXES)
    layout = ANTENNA_AXES if links["g_pu"].ndim > 2 else LINK_AXES
    if suffix == ".csv" and (further := [name for name in links if name not in layout]):
        raise InputError(f"a CSV holds the paper's six links, and would lose {', '.join(further)}: use .mat or .npz")
    header = {"format_version": np.array(FORMAT_VERSION), "axes": declared_axes(layout, batched)}
    with keeping_old(path) as draft:
        if suffix == ".csv":
            _write_long_form(draft, links, layout, batched)
        else:
            arrays = links if batched else {name: link[0] for name, link in links.items()}
            write_arrays(draft, {**header, **about, **arrays}, suffix, mat_version)


def _require_gain_unit(path: Path, name: str, units: Collection[str], source: LinkSource) -> None:
    remedy = f", or for power gains in dB give --channel-links {name}=db({source.variable})"
    require_unit(path, name, units, "dB" if source.form == "db" else "", remedy)


# An array for each link


def _read_arrays(path: Path, sizes: Sizes | None, orders: Orders, sources: LinkSources, absent: set[str]) -> Links:
    named = {source.variable.partition("{")[0] for source in sources.values() if source.variable}
    members = members_in(path, lambda name: name in named or _known_name(name) not in (None, *sources))
    spellings = _members_of_links(path, members, sources)
    arrays = load(path, members, spellings.values())
    is_ours = "format_version" in spellings
    if is_ours:
        version = arrays[spellings["format_version"]].ravel().tolist()
        require_version(path, version[0] if len(set(map(str, version))) == 1 else version, FORMAT_VERSION)
    if missing := [name for name in LINK_AXES if name not in spellings and name not in absent]:
        raise InputError(_missing(missing, members))
    used = {spelled: members[spelled] for spelled in arrays}
    require_same_rows(used)
    unread = _unread_members(members, [*used, *(_OUR_EXTRAS if is_ours else ())], sources)

    found = {}
    for name, spelled in spellings.items():
        if name in LINK_AXES:
            source = LinkSource(spelled, sources[name].form if name in sources else "")
            found[name] = _gains(path, name, source, arrays[spelled], members[spelled])
            if not np.any(np.imag(found[name])):
                refuse_separate_part(name, spelled, unread)
    if not found:
        raise InputError("links says that every link is 0")

    is_stated = bool(orders.usual or orders.own)
    if "axes" in spellings and not is_stated:
        orders = _stored_orders(path, arrays[spellings["axes"]], has_surface=not absent.issuperset(SURFACE_LINKS))
    is_table = path.suffix.lower() == ".csv"
    if is_table and set(orders.usual) <= {"S", "Z"}:
        orders = orders._replace(usual=("D", ANY_AXIS, *orders.usual))
    trusted = is_table or (is_ours and not is_stated)
    links = arrange(found, sizes, orders, exact_shapes=path.suffix.lower() != ".mat", trusted=trusted)
    has_draws = links["g_pu"].ndim - 1 in (len(LINK_AXES["g_pu"]), len(ANTENNA_AXES["g_pu"]))
    if has_draws and not is_table:  # a table's rows are in order already
        is_numbered = any(member.row_numbers is not None for member in used.values())
        links, unread = _ordered_by_numbering(path, links, unread, is_numbered)
    tell_of_unread(path, list(unread), "the six links must be the whole complex gains")
    return links


def _unread_members(members: Members, used: Collection[str], sources: LinkSources) -> Members:
    """Those that the user may not know to be left out."""
    opened = {name.rpartition("{")[0] for name in members}  # cell arrays whose cells are members
    replaced = [name for name in members if _known_name(name) in sources]  # by the user's own choice
    accounted = {*used, *opened, *replaced}
    return {name: member for name, member in members.items() if name not in accounted}


def _ordered_by_numbering(path: Path, links: Links, unread: Members, is_numbered: bool) -> tuple[Links, Members]:
    """If an unread vector numbers the draws, the links in its order, and the members that are then still unread."""
    vectors = vectors_in(path, unread, [len(links["g_pu"])])
    # Tables in a folder that number their own rows no longer line up with another file's numbers.
    if is_numbered or not (numbering := numbering_among(vectors)):
        refuse_shuffled_numbering(vectors)
        return links, unread
    others = {name: member for name, member in unread.items() if name != numbering}
    return _in_order(path, links, numbering, vectors[numbering]), others


def _key(name: str) -> str:
    return name.rpartition(".")[2].lower().replace("_", "")


def _known_name(name: str) -> str | None:
    """What a variable, or a field of one struct, stands for."""
    return _NAMES.get(_key(name)) if name.count(".") <= 1 else None


def _members_of_links(path: Path, members: Members, sources: LinkSources) -> dict[str, str]:
    """The member behind each link, and behind format_version and axes."""
    spellings: dict[str, str] = {}
    for spelled in members:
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
            spellings[name] = open_cells(path, members, source.variable)
            if spellings[name] not in members:
                raise InputError(f"there is no variable {source.variable} for {name}. It holds {described(members)}")
    return spellings


def _missing(missing: list[str], members: Members) -> str:
    deeper = {name: [found for found in members if _key(found) == _key(name)] for name in missing}
    flags = ",".join(f"{name}={found[0] if len(found) == 1 else 'NAME'}" for name, found in deeper.items())
    cells = ", NAME{2} for a cell" if any(member.is_cells for member in members.values()) else ""
    return (
        f"the link {missing[0]} is missing. It holds {described(members)}. Name the variables with "
        f"--channel-links {flags} (links= in Python), with 0 for a blocked link{cells}, or surface=0 for no RIS"
    )


def _gains(path: Path, name: str, source: LinkSource, array: Array, member: Member) -> Array:
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be a numeric array, and is {member.description}")
    _require_gain_unit(path, name, member.units, source)
    gains = source.gains(name, array)
    if not np.isfinite(gains).all():
        place = np.argwhere(~np.isfinite(gains))[0]
        where = f"({', '.join(map(str, place + 1))})" if path.suffix.lower() == ".mat" else str(place.tolist())
        raise InputError(f"{source.variable}{where} is {array[tuple(place)]}, not a finite gain")
    return gains


def _stored_orders(path: Path, axes: Array, has_surface: bool) -> Orders:
    if axes.dtype.kind not in "US":
        warn(f"{path}: its variable axes is not plain text, and is ignored: in MATLAB, use single quotes")
        return parse_orders(None)
    return parse_orders(",".join(axes.astype(str).ravel()), has_surface)


def _in_order(path: Path, links: Links, numbering: str, numbers: Array) -> Links:
    order = ascending_order(numbers)
    if np.array_equal(order, np.arange(len(order))):
        return links
    warn(f"{path}: its draws are put in the order of {numbering}. Decisions in the file's order need those numbers too")
    return {name: link[order] for name, link in links.items()}


# CSV with a row for each gain


def _write_long_form(path: Path, links: Links, layout: dict[str, str], batched: bool) -> None:
    letters = "KN" if layout is LINK_AXES else "KNLMA"

    def rows() -> Iterator[tuple[object, ...]]:
        for number in range(len(links["g_pu"])):
            for name, axes in layout.items():
                for index, gain in np.ndenumerate(links[name][number]):
                    place = dict(zip(axes, index, strict=True))
                    yield number, name, *map(place.get, letters), float(gain.real), float(gain.imag), FORMAT_VERSION

    skipped = 0 if batched else 1  # one draw has no draw column
    header = ("draw", "link", *(_AXIS_COLUMNS[letter] for letter in letters), "real", "imag", "format_version")
    write_csv(path, header[skipped:], (row[skipped:] for row in rows()))


def _long_header(path: Path) -> LongHeader | None:
    def is_whole(header: LongHeader) -> bool:
        return "link" in header.columns and header.has_values

    def lacks_a_column(header: LongHeader) -> bool:
        mostly_known = 2 * len(header.columns) > len(header.names)
        has_places = bool(header.columns.keys() & {"device", "element"})
        return mostly_known and has_places and ("link" in header.columns or header.has_values)

    if path.suffix.lower() != ".csv" or not path.is_file():
        return None
    header = find_header(path, _COLUMN_NAMES, is_whole)
    if header is None and find_header(path, _COLUMN_NAMES, lacks_a_column):
        raise InputError("found no header with the columns draw, link, device, element, and value (or real and imag)")
    return header


def _read_long_form(table: LongTable, known: Sizes | None, subcarrier: int | None, sources: LinkSources) -> Links:
    """Draws may have any numbers. The other axes count from 0 or from 1."""
    sources = {name: sources.get(name, LinkSource(name)) for name in LINK_AXES}
    layout = ANTENNA_AXES if any(column.endswith("antenna") for column in table.columns) else LINK_AXES
    given = _entries(table, layout, subcarrier, sources)
    _check_unread_columns(table, is_real=not any(entries.values.imag.any() for entries in given.values()))

    labels = labels_of(given.values(), _AXIS_COLUMNS.values())
    for axis in "KNLMA":
        require_no_gaps(_AXIS_COLUMNS[axis], labels[_AXIS_COLUMNS[axis]])
    has_absent_links = any(source.variable is None for source in sources.values())
    usual = {"L": 1, "M": 1, "A": 1} | (dict(known) if known and has_absent_links else {})
    sizes = {axis: len(labels[column]) or usual.get(axis, 0) for axis, column in _AXIS_COLUMNS.items()}
    require_fits("the table", sizes["D"] * bytes_per_draw(sizes))

    links = {}
    for name, axes in layout.items():
        if name in given:
            _require_gain_unit(table.path, name, table.value_units, sources[name])
            links[name] = sources[name].gains(name, given[name].array(name, labels, _missing_gain))
        elif sources[name].variable is None or ("N" in axes and not sizes["N"]):
            links[name] = np.zeros([sizes[axis] for axis in "D" + axes], complex)
        else:
            raise InputError(f"the link {name} is missing: if it is blocked, give --channel-links {name}=0")
    return links if "draw" in table.columns else {name: link[0] for name, link in links.items()}


def _missing_gain(name: str, place: list[str]) -> str:
    return f"{name} for {', '.join(place)} is missing"


def _entries(
    table: LongTable, layout: dict[str, str], subcarrier: int | None, sources: LinkSources
) -> dict[str, Entries]:
    """Of each link that has rows."""
    keys = [column_key(source.variable or name) for name, source in sources.items()]

    @cache
    def link_number(cell: str) -> int:
        if column_key(cell) not in keys:
            fault = f"unknown link {cell!r}" if column_key(cell) else "the row names no link"
            raise InputError(f"{fault}; the links are {', '.join(LINK_AXES)}, and --channel-links names others")
        return keys.index(column_key(cell))

    link_numbers = table.parsed(table.columns["link"], link_number)
    is_picked = _on_subcarrier(table, subcarrier)
    given = {}
    for (name, source), key in zip(sources.items(), keys, strict=True):
        rows = (link_numbers == keys.index(key)) & is_picked
        if source.variable is not None and rows.any():
            columns = [_AXIS_COLUMNS[axis] for axis in "D" + layout[name]]
            if lacking := {"device", "element"}.intersection(columns) - table.columns.keys():
                raise InputError(f"{name} needs the column {min(lacking)}")
            # An axis that the link does not have may hold any filler, such as 0 or NaN.
            indices = {column: table.indices(column, rows) for column in columns}
            given[name] = Entries(table.values(rows), table.lines[rows], indices)
    return given


def _on_subcarrier(table: LongTable, subcarrier: int | None) -> Array:
    """Whether each row is of the subcarrier that is picked, or of none."""
    if subcarrier is not None and "subcarrier" not in table.columns:
        raise InputError(f"the axes pick subcarrier {subcarrier}, but there is no column subcarrier")
    is_picked = ~table.is_filled("subcarrier")
    numbers = table.indices("subcarrier", ~is_picked)
    found = np.unique(numbers).tolist()
    if found and subcarrier not in found and (subcarrier is not None or len(found) > 1):
        raise InputError(
            f"it holds the subcarriers {found[0]} to {found[-1]}, and the model has one: "
            f'pick it with --channel-axes "subcarrier={found[0]}" (axes= in Python)'
        )
    is_picked[~is_picked] = True if subcarrier is None else numbers == subcarrier
    return is_picked


def _check_unread_columns(table: LongTable, is_real: bool) -> None:
    for place, column in table.unread_columns().items():
        is_named_as_part = re.search(PART_NAMES, column_key(table.layout.names[place]))
        could_be_part = is_named_as_part or place > table.columns["link"]
        if is_real and could_be_part and is_number(next(filter(None, table.cells[::-1, place]))):
            raise InputError(
                f"the gains are all real, and {column} could be their phase or imag part: write each complex gain "
                "in the column value, or in real and imag, or else remove that column"
            )
        warn(f"{table.path}: {column} is not read: the gains must be whole without it")
