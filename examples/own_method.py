"""A network and a reward of one's own. docs/own-method.md trains them, with this file saved as mine.py."""

import numpy as np
import torch
from torch import nn

from rismec_env import observation_parts


class Network(nn.Module):
    """For RisMecSteered-v0. All devices share one small network, and each also sees the mean of all."""

    def __init__(self, observation_space, action_space, hidden=32):
        super().__init__()
        self.parts = observation_parts(observation_space)
        self.encode = nn.Sequential(nn.Linear(4, hidden), nn.Tanh())
        self.decide = nn.Sequential(nn.Linear(2 * hidden, hidden), nn.Tanh(), nn.Linear(hidden, 7))

    def forward(self, observation):
        rows = len(observation)
        # Each part has the K links from the beacon, and then the K links to the server.
        links = [observation[:, self.parts[name]].view(rows, 2, -1) for name in ("direct", "cascade_mean")]
        own = self.encode(torch.cat(links, 1).transpose(1, 2))
        everyone = own.mean(1, keepdim=True).expand_as(own)
        # The action has seven blocks of K entries, and then one for the idle time.
        blocks = self.decide(torch.cat([own, everyone], -1)).transpose(1, 2).flatten(1)
        return torch.cat([blocks, torch.zeros(rows, 1)], 1)


def fairness(scenario, outcome):
    """The worst-served device's bits for each joule that all spend, in Gbit/J. An outage costs its violation."""
    energy = np.maximum(outcome.consumed.sum(-1), 1e-12)
    return np.where(outcome.feasible, outcome.bits.min(-1) / energy / 1e9, -outcome.violation)
