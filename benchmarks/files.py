"""How the time and memory of reading a channel file grow with its size."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import savemat

from benchmarks.speed import Row, peak_bytes, race
from rismec_env import Channels, Scenario, draw_channels


def _cells(channels: Channels, path: Path) -> None:
    held = {name: np.empty(len(channels), object) for name in vars(channels)}
    for name, cells in held.items():
        cells[:] = list(getattr(channels, name))
    savemat(path, held)


def _folder(channels: Channels, path: Path) -> None:
    path.mkdir()
    for name, link in vars(channels).items():
        np.save(path / f"{name}.npy", link)


def _rows(channels: Channels, path: Path) -> None:
    links = vars(channels)
    names = ["_".join(map(str, (name, *at))) for name, link in links.items() for at in np.ndindex(link.shape[1:])]
    table = np.hstack([link.reshape(len(link), -1) for link in links.values()]).view(float)
    np.savetxt(path, table, delimiter=",", header=",".join(f"{name}_re,{name}_im" for name in names), comments="")


def files() -> Iterator[Row]:
    growth = []
    for name, write in {"cells.mat": _cells, "folder": _folder, "rows.csv": _rows}.items():
        with tempfile.TemporaryDirectory() as folder:
            jobs = []
            for count in (100, 1000):
                write(draw_channels(Scenario(), 0, count), path := Path(folder, f"{count}-{name}"))
                jobs.append(partial(Channels.load, path))
            (short, long) = race(*jobs, rounds=1)
            (small, large) = map(peak_bytes, jobs)
        growth.append(f"{name} {long / short:.1f}×, {large / small:.1f}×")
    yield "time and memory to read 1,000 draws against 100", "; ".join(growth)


BENCHMARKS = {"files": files}
