"""The `options` of an env's `reset`."""

from typing import Any

import numpy as np

from rismec_env.errors import InputError, require_choice
from rismec_env.propagation.channels import Channels, as_batch, require_fit
from rismec_env.scenario import Scenario

RESET_OPTIONS = ("channels",)


def given_channels(scenario: Scenario, options: dict[str, Any] | None, count: int) -> Channels | None:
    """A draw for each of `count` episodes, or None if the env is to draw its own."""
    if not options:
        return None
    for key in options:
        require_choice("reset option", key, RESET_OPTIONS)
    require_fit(scenario, options["channels"])
    batch = as_batch(options["channels"])
    if len(batch) not in (1, count):
        raise InputError(f"options['channels'] holds {len(batch)} draws, but the env takes {count}")
    return batch[np.arange(count) % len(batch)]
