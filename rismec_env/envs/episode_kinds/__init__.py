"""The kinds of episode by name. Each has a file of its own."""

from rismec_env.envs.episode_kinds.battery import Batteries
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episode_kinds.queue import QUEUES

ONE_FRAME = EpisodeKind()
EPISODE_KINDS: dict[str, EpisodeKind] = {kind.name: kind for kind in (ONE_FRAME, Batteries(), QUEUES)}
