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
    """(rows, K, D, FEATURES). Work is measured in frames of backscatter, and roots tame its long tail."""
    rows = len(observation)
    queue, rest = observation.tensor_split([observation.shape[1] - len(_PARTS) * devices], dim=1)
    queue = queue.reshape(rows, devices, -1)
    part = dict(zip(_PARTS, rest.reshape(rows, len(_PARTS), devices, 1).unbind(1), strict=True))
    may_wait = torch.arange(queue.shape[-1], dtype=queue.dtype)
    waiting = queue * (may_wait > 0)
    backlog = waiting.cumsum(-1)  # must be served by this age's deadline, if none of it is served now
    frames = may_wait.clamp(min=1)
    rate = part["best_rate"] + _FLOOR
    load = part["load"] + _LEAST_LOAD

    def work(frames_of_work: Tensor) -> Tensor:
        return 3 * frames_of_work.clamp(0, 4).sqrt() - 1

    def all_devices(values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True)

    features = [
        part["frames_left"],
        (queue / all_devices(load)).clamp(max=_MOST_QUEUED),
        work(backlog / frames / load / 4),  # the only measure of backlog that still varies under a very light load
        part["arrivals_left"] - 1,
        2 / frames - 1,
        (may_wait == 0).to(queue.dtype),
        work(queue),
        work(backlog / frames),
        work(backlog[..., -1:] - backlog),
        work(all_devices(backlog) / frames / 2),
        work(all_devices(backlog / rate) / frames / 2),
        work(all_devices(backlog[..., -1:]) / frames[-1] / 2),
        work(all_devices(queue[..., :1] / rate) / 2),
        work(queue[..., -1:]),
        2 * rate.log(),
        (part["shared_rate"] + _FLOOR).log(),
        (part["harvest"] + _FLOOR).log() / 2,
        2 * part["charge"] - 1,
        2 * torch.exp(-2 * part["stored"]) - 1,
        work(part["load"]),
        work(all_devices(part["load"]) / 2),
        (part["mean_harvest"] + _FLOOR).log() / 2,
        (part["drop_price"] + _FLOOR).log() / 4 - 1,
        2 * (1 - part["burst_share"]),
        2 * part["roaming"].clamp(max=1),
    ]
    return torch.stack([feature.expand_as(queue) for feature in features], -1)
