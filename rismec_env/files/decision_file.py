"""Decisions for other tools, as `.mat`, `.npz` or long-form CSV."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rismec_env.files.arrays import write_arrays
from rismec_env.files.channel_file import checked_suffix
from rismec_env.files.keeping import keeping_old
from rismec_env.files.text import write_csv
from rismec_env.jit import Array

FORMAT_VERSION = 1
CSV_COLUMNS = ("draw", "method", "field", "index", "value", "format_version")


def save_decisions(
    path: str | os.PathLike[str], decisions: Mapping[str, Any], draws: Array, status: Array, seed: int
) -> None:
    """Write each method's decisions, whose fields are all filled in and have one draw axis.

    `status` is (methods, draws): 1 feasible, 0 an outage, NaN a solver's failure. In `.mat` and `.npz` files
    each field has the axes (method, draw, device or element).
    """
    suffix = checked_suffix(path)
    fields = {
        name: np.array([vars(d)[name] for d in decisions.values()]) for name in vars(next(iter(decisions.values())))
    }
    fields["feasible"] = status
    with keeping_old(path) as draft:
        if suffix == ".csv":
            beam = fields.pop("beam")
            fields |= {"beam_real": beam.real, "beam_imag": beam.imag} if beam.shape[-1] > 1 else {}
            write_csv(draft, CSV_COLUMNS, _rows(list(decisions), draws.tolist(), fields))
        else:
            names = np.array(list(decisions), dtype=object if suffix == ".mat" else str)
            write_arrays(
                draft, {"format_version": FORMAT_VERSION, "method": names, "draw": draws, "seed": seed} | fields, suffix
            )


def _rows(methods: list[str], draws: list[int], fields: dict[str, Array]) -> Iterator[tuple[Any, ...]]:
    for method, row in np.ndindex(len(methods), len(draws)):
        for name, values in fields.items():
            for index, value in np.ndenumerate(values[method, row]):
                yield (
                    draws[row],
                    methods[method],
                    name,
                    index[0] if index else None,
                    float(value),
                    FORMAT_VERSION,
                )
