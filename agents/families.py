"""Training on a family of networks, and not on one scenario."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv

from baselines.envs.making import EnvMaker, core_of
from baselines.envs.schedule_any import with_other_sizes
from baselines.queues.units import typical_units
from rismec_env import Scenario
from rismec_env.family import Family, QueueFamily
from rismec_env.propagation.sources import stream

# The sizes that `group` trains on, as choices with their shares. Other algorithms keep K = 4 and N = 20.
DEVICES = {1: 1, 2: 6, 3: 6, 4: 7, 5: 6, 6: 6, 7: 6, 8: 6, 10: 2, 12: 2, 16: 2}
ELEMENTS = {4: 1, 8: 4, 11: 4, 15: 4, 20: 5, 28: 4, 40: 4, 56: 4, 80: 4, 120: 3, 200: 1}
# Most of the family's draws are easy, and teach little. So most batches come from its harder parts, and a few have
# weights, other harvesters, or a surface that carries most of each link.
VARIANTS: list[tuple[dict[str, object], int]] = [
    ({}, 6),
    ({"load": (1, 3.5)}, 4),
    ({"load": (0.5, 3), "snr_gap": (1e-3, 0.1), "noise_density": (1e-16, 1e-14)}, 4),
    (
        {
            "load": (0.3, 2),
            "max_beacon_power": (0.2, 1.5),
            "active_circuit_power": (1e-3, 1e-2),
            "capacitance": (2e-27, 1e-26),
        },
        4,
    ),
    ({"bit_weights": (1, 1)}, 1),
    ({"harvester": "linear"}, 1),
    ({"harvester": "logistic"}, 1),
    ({"direct_exponent": 3.8, "ris_distance": (2, 10)}, 1),
]
# Most queue networks are lightly loaded, and prices are hardest to learn near the capacity. So some that `dhp` trains
# on get a new load, which is the frames of backscatter that all devices' mean arrivals take.
BUSY_SHARE = 0.35
BUSY_LOADS = (0.2, 1.5)
VALIDATION_SIZES = ((2, 10), (3, 60), (4, 20), (5, 12), (6, 30), (8, 16))
VALIDATION_NETWORKS = 30
QUEUE_NETWORKS = 6  # few, because `lyapunov` is tuned for each


def varied_envs(
    count: int, ranges: Mapping[str, object], **options: Any
) -> Callable[[np.random.Generator], VectorEnv[Any, Any, Any]]:
    """A function that makes a batch of `count` envs with new sizes. The user's `ranges` replace the variants."""

    def another(rng: np.random.Generator) -> VectorEnv[Any, Any, Any]:
        def pick(shares: dict[int, int]) -> int:
            return int(rng.choice(list(shares), p=np.array(list(shares.values())) / sum(shares.values())))

        devices = pick(DEVICES)
        elements = pick(ELEMENTS)
        chosen = ranges or VARIANTS[pick({number: share for number, (_, share) in enumerate(VARIANTS)})][0]
        return gymnasium.make_vec(
            "RisMecAny-v0", count, num_devices=devices, num_elements=elements, ranges=chosen, **options
        )

    return another


def varied_queue_network(ranges: Mapping[str, object], rng: np.random.Generator) -> Scenario:
    """One with new sizes. The user's `ranges` leave the loads as they are drawn."""
    network = with_other_sizes(ranges, rng).network(rng)
    if ranges or rng.random() >= BUSY_SHARE:
        return network
    arrivals = network.per_device("arrival_bits")
    load = (arrivals / typical_units(network).bits).sum()
    new_load = np.exp(rng.uniform(*np.log(BUSY_LOADS)))
    return replace(network, arrival_bits=tuple(arrivals * new_load / load))


def validation_networks(env: EnvMaker, ranges: Mapping[str, object], any_size: bool) -> list[Scenario]:
    """Of the family that `env` plays under `ranges`. Only our own id is also tried at other sizes."""
    rng = stream("validation", 0, 2)  # apart from the streams of the channels and of the episodes
    family = core_of(env.make(None, **({"ranges": ranges} if ranges else {}))).rules.family
    assert family is not None
    varied = any_size and env.is_ours
    if isinstance(family, QueueFamily):
        return [(with_other_sizes(ranges, rng) if varied else family).network(rng) for _ in range(QUEUE_NETWORKS)]
    families = [Family.of(*sizes, ranges) for sizes in VALIDATION_SIZES] if varied else [family]
    return [families[number % len(families)].network(rng) for number in range(VALIDATION_NETWORKS)]
