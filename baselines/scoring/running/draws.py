"""The draws that methods are scored on, in chunks that bound the memory."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rismec_env import Channels, InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.propagation.channels import first_elements
from rismec_env.propagation.sources import ChannelsLike, ChannelSource, fingerprints, stream
from rismec_env.sizes import bytes_per_draw, require_count

STANDARD_DRAWS = 200
NONE_SEEN = np.empty(0, np.uint64)
# A chunk's limits. They bound the memory, and are part of the seeded draws of episodes and of unknown channels.
_CHUNK_DRAWS = 4000
_CHUNK_BYTES = 2**24


@dataclass
class Draws:
    source: ChannelSource
    count: int
    seed: int = 0
    purpose: str = "test"
    rows: Array | None = None  # of a fixed set: each draw's place in it
    description: dict[str, Any] = field(default_factory=dict)
    larger: ChannelSource | None = None  # a source with more elements, whose draws are cut down to size

    @property
    def own_channels(self) -> bool:
        """Whether these are a user's channels, and not the scenario's fading."""
        return self.source.model is not None or "split" in self.description

    def chunks(self) -> Iterator[tuple[Channels, int]]:
        """Each chunk, with the place of its first draw."""
        source = self.larger or self.source
        scenario = source.scenario
        pool = self.source.pool
        rng = stream(self.purpose, self.seed)
        size = min(_CHUNK_DRAWS, max(_CHUNK_BYTES // bytes_per_draw(scenario.sizes), 1))
        for start in range(0, self.count, size):
            count = min(size, self.count - start)
            channels = source.draw(rng, count) if pool is None else pool[start : start + count]
            if self.larger:
                channels = first_elements(channels, self.source.scenario)
            yield channels, start

    def includes(self, seen: Array) -> bool:
        """Whether any of these draws has one of the fingerprints `seen`."""
        return len(seen) > 0 and any(np.isin(fingerprints(channels), seen).any() for channels, _ in self.chunks())

    def require_unseen(self, seen: Array) -> None:
        """New draws can repeat a training file, if that was written from the same stream."""
        if self.includes(seen):
            raise InputError("an agent was trained or validated on some of these draws: choose another seed")


def select_draws(
    scenario: Scenario,
    channels: ChannelsLike = None,
    count: int | None = None,
    seed: int = 0,
    split: str = "all",
    purpose: str = "test",
    seen: Array = NONE_SEEN,
) -> Draws:
    """A fixed set of channels, less those with the fingerprints `seen`, or new draws from the stream of `purpose`."""
    source = ChannelSource(scenario, channels, split)
    seed = require_count("seed", seed, least=0, most=2**32 - 1)
    if count is not None:
        count = require_count("draws", count)
    if source.pool is None:
        model = getattr(channels, "__qualname__", "the scenario's fading" if channels is None else "a channel model")
        return Draws(source, count or STANDARD_DRAWS, seed, purpose, None, {"source": model, "seed": seed})
    name = Path(channels).name if isinstance(channels, str | os.PathLike) else "the given channels"
    description = {"source": name, "split": split, "seed": seed}
    kept = np.flatnonzero(~np.isin(fingerprints(source.pool), seen)) if len(seen) else np.arange(len(source.pool))
    if left_out := len(source.pool) - len(kept):
        description["left_out"] = left_out
    if not len(kept):
        raise InputError("every one of these draws was used for training or validation: none is left to test on")
    if count is not None and count > len(kept):
        unseen = " that no agent was trained or validated on" if left_out else ""
        raise InputError(f"draws is {count}, but the channels hold only {len(kept)}{unseen}")
    kept = kept[:count]
    source.pool = source.pool[kept] if left_out else source.pool[: len(kept)]
    return Draws(source, len(kept), seed, purpose, source.rows[kept], description)
