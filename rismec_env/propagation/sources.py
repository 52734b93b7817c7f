"""Where episodes get their channels, and how training, validation and test draws are kept apart."""

import hashlib
import os
from collections.abc import Callable
from typing import cast

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, require_choice
from rismec_env.files.channel_flags import AxesLike, LinksLike
from rismec_env.propagation.channels import Channels, as_batch, links, require_fit
from rismec_env.propagation.fading import fading_of
from rismec_env.propagation.path_loss import check_path_loss
from rismec_env.scenario import Scenario
from rismec_env.sizes import require_count
from rismec_env.user_code import require_function

ChannelModel = Callable[[Scenario, np.random.Generator, int], Channels]
ChannelsLike = Channels | ChannelModel | str | os.PathLike[str] | None
SPLITS = ("train", "validation", "test", "all")
_STREAMS = {"train": 0, "validation": 1, "test": 2, "file": 3}
_STREAM_KEY = 0x52495321  # "RIS!": any fixed number keeps these streams apart from plain seeds
_HELD_OUT_PARTS = 10  # validation and test each get one part in this many


def stream(purpose: str, seed: int, *position: int) -> np.random.Generator:
    """A generator that is independent of every other purpose's, and of any plain `reset(seed=...)`."""
    seed = require_count("seed", seed, least=0, most=2**32 - 1)
    key = (_STREAM_KEY, _STREAMS[purpose], *position)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def fingerprints(channels: Channels) -> Array:
    """A 64-bit digest of each draw that survives a change of file format or a save in single precision."""
    batch = as_batch(channels)
    # Adding 0 turns −0 into 0, which has other bytes.
    columns = [(link.astype(np.complex64) + 0).reshape(len(batch), -1) for link in links(batch)]
    digests = (hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in np.concatenate(columns, 1))
    return np.frombuffer(b"".join(digests), "<u8")


def split_rows(channels: Channels, split: str) -> Array:
    """The rows of a split: the first 80% of distinct draws train, the next 10% validate, the last 10% test."""
    require_choice("split", split, SPLITS)
    if split == "all":
        return np.arange(len(as_batch(channels)))
    _, first_seen, group = np.unique(fingerprints(channels), return_index=True, return_inverse=True)
    distinct = len(first_seen)
    if distinct < 3:
        raise InputError(f"{distinct} distinct draws are too few to split: use the split 'all'")
    # Copies of a draw follow its first appearance, so none lands in two splits.
    rank = np.argsort(np.argsort(first_seen))[group]
    held_out = max(distinct // _HELD_OUT_PARTS, 1)
    part = np.digitize(rank, [distinct - 2 * held_out, distinct - held_out])
    return np.flatnonzero(part == SPLITS.index(split))


def require_channel_model(model: object) -> ChannelModel:
    return cast(ChannelModel, require_function("channel model", model, "scenario", "rng", "count"))


class ChannelSource:
    """Draws from the scenario's fading, from a user's model, or from a fixed set of channels."""

    def __init__(
        self,
        scenario: Scenario,
        channels: ChannelsLike = None,
        split: str = "train",
        axes: AxesLike = None,
        links: LinksLike = None,
    ) -> None:
        require_choice("split", split, SPLITS)
        self.scenario = scenario
        self.known, self.unknown = fading_of(scenario)
        self.model: ChannelModel | None = None
        self.pool: Channels | None = None
        self._model_checked = False
        if isinstance(channels, str | os.PathLike):
            channels = Channels.load(channels, scenario, axes=axes, links=links)
        if callable(channels):
            self.model = require_channel_model(channels)
        elif channels is not None:
            require_fit(scenario, channels)
            if not channels:
                raise InputError("the channels hold no draws")
            check_path_loss(scenario, vars(as_batch(channels)))
            self.rows = split_rows(channels, split)
            self.pool = as_batch(channels) if split == "all" else as_batch(channels)[self.rows]

    def draw(self, rng: np.random.Generator, count: int) -> Channels:
        if self.pool is not None:
            return self.pool[rng.integers(len(self.pool), size=count)]
        if self.model is None:
            return self.known.draw(rng, count)
        channels = self.model(self.scenario, rng, count)
        require_fit(self.scenario, channels)
        if channels.batch_shape != (count,):
            raise InputError(f"the channel model was asked for {count} draws and gave {channels.batch_shape}")
        if not self._model_checked:
            self._model_checked = True
            check_path_loss(self.scenario, vars(channels))
        return channels
