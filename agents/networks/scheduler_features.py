"""The observation of `RisMecSchedule-v0`, as features of each age of each queue. Each is about 1 in size."""

import torch
from torch import Tensor

from baselines.envs.schedule_observations import CHANGING_PARTS, CONSTANT_PARTS

FEATURES = 25
FRAMES_LEFT, QUEUED = 0, 1  # their places among the features
_PARTS = (*CHANGING_PARTS, *CONSTANT_PARTS)
_FLOOR = 0.05  # under each logarithm
_LEAST_LOAD = 1e-9  # for a device with no arrivals
_MOST_QUEUED = 20  # frames of arrivals, which only the rarest bursts bring


def describe(observation: Tensor, devices: int) -> Tensor:
    """(rows, K, D, FEATURES). Work is measured in frames of backscatter, and roots tame its long tail.

    The bare factors and offsets only bring each feature into about [−1, 1] on the shipped tasks.
    """
    rows = len(observation)
    queue, rest = observation.tensor_split([observation.shape[1] - len(_PARTS) * devices], dim=1)
    queue = queue.reshape(rows, devices, -1)
    part = dict(zip(_PARTS, rest.reshape(rows, len(_PARTS), devices, 1).unbind(1), strict=True))
    may_wait = torch.arange(queue.shape[-1], dtype=queue.dtype)
    waiting = queue * (may_wait > 0)
    backlog = waiting.cumsum(-1)  # must be served by this age's deadline, if none of it is served now
    slack = may_wait.clamp(min=1)
    rate = part["best_rate"] + _FLOOR
    load = part["load"] + _LEAST_LOAD

    def compressed(frames_of_work: Tensor) -> Tensor:
        return 3 * frames_of_work.clamp(0, 4).sqrt() - 1

    def all_devices(values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True)

    features = {
        "frames_left": part["frames_left"],
        "queued": (queue / all_devices(load)).clamp(max=_MOST_QUEUED),
        "backlog_over_load": compressed(backlog / slack / load / 4),  # the one that still varies under a light load
        "arrivals_left": part["arrivals_left"] - 1,
        "urgency": 2 / slack - 1,
        "is_due": (may_wait == 0).to(queue.dtype),
        "work": compressed(queue),
        "backlog_per_frame": compressed(backlog / slack),
        "younger_work": compressed(backlog[..., -1:] - backlog),
        "total_backlog_per_frame": compressed(all_devices(backlog) / slack / 2),
        "the_same_at_present_rates": compressed(all_devices(backlog / rate) / slack / 2),
        "total_waiting_per_frame": compressed(all_devices(backlog[..., -1:]) / slack[-1] / 2),
        "time_for_due_work": compressed(all_devices(queue[..., :1] / rate) / 2),
        "work_with_most_slack": compressed(queue[..., -1:]),
        "best_rate": 2 * rate.log(),
        "shared_rate": (part["shared_rate"] + _FLOOR).log(),
        "harvest": (part["harvest"] + _FLOOR).log() / 2,
        "charge": 2 * part["charge"] - 1,
        "is_nearly_empty": 2 * torch.exp(-2 * part["stored"]) - 1,
        "load": compressed(part["load"]),
        "total_load": compressed(all_devices(part["load"]) / 2),
        "mean_harvest": (part["mean_harvest"] + _FLOOR).log() / 2,
        "drop_price": (part["drop_price"] + _FLOOR).log() / 4 - 1,
        "burstiness": 2 * (1 - part["burst_share"]),
        "roaming": 2 * part["roaming"].clamp(max=1),
    }
    return torch.stack([feature.expand_as(queue) for feature in features.values()], -1)
