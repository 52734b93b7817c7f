"""Decisions for other tools, as `.mat`, `.npz` or long-form CSV."""

import os
from collections.abc import Iterator, Mapping

import numpy as np

from rismec_env.files.arrays import write_arrays
from rismec_env.files.channel_file import checked_suffix
from rismec_env.files.keeping import keeping_old
from rismec_env.files.text import write_csv
from rismec_env.jit import Array

FORMAT_VERSION = 1
CSV_COLUMNS = ("draw", "method", "field", "index", "value", "format_version")


def save_decisions(
    path: str | os.PathLike[str], decisions: Mapping[str, object], draws: Array, status: Array, seed: int
) -> None:
    """Write each method's `Decision`, whose fields are all filled in and have one draw axis.

    `status` is (methods, draws): 1 feasible, 0 an outage, NaN a solver's failure. In `.mat` and `.npz` files
    each field has the axes (method, draw, device or element).
    """
    suffix = checked_suffix(path)
    by_method = [vars(decision) for decision in decisions.values()]
    fields = {name: np.array([own[name] for own in by_method]) for name in by_method[0]}
    fields["feasible"] = status
    with keeping_old(path) as draft:
        if suffix == ".csv":
            beam = fields.pop("beam")
            if beam.shape[-1] > 1:
                fields |= {"beam_real": beam.real, "beam_imag": beam.imag}
            write_csv(draft, CSV_COLUMNS, _rows(list(decisions), draws.tolist(), fields))
        else:
            names = np.array(list(decisions), dtype=object if suffix == ".mat" else str)
            about = {"format_version": FORMAT_VERSION, "method": names, "draw": draws, "seed": seed}
            write_arrays(draft, about | fields, suffix)


def _rows(methods: list[str], draws: list[int], fields: dict[str, Array]) -> Iterator[tuple[object, ...]]:
    for method, row in np.ndindex(len(methods), len(draws)):
        for name, values in fields.items():
            for index, value in np.ndenumerate(values[method, row]):
                yield draws[row], methods[method], name, index[0] if index else None, float(value), FORMAT_VERSION
