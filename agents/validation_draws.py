"""The draws on which a run is validated."""

from agents import families
from agents.parts import Parts
from agents.runs import Run
from baselines.scoring.running.draws import select_draws
from baselines.scoring.validation import Validation
from rismec_env import Channels
from rismec_env.propagation.sources import ChannelsLike, split_rows

VALIDATION_FRAMES = 1000  # a score to about ±0.5 points, in a fraction of a second
LEAST_EPISODES = 10


def validation_for(run: Run, parts: Parts, channels: ChannelsLike) -> Validation:
    kind = parts.env.kind
    count = max(VALIDATION_FRAMES // kind.length(run.scenario), LEAST_EPISODES)
    if isinstance(channels, Channels):
        count = min(count, len(split_rows(channels, "validation")))
    networks = [run.scenario]
    if family := run.record.get("family"):
        networks = families.validation_networks(parts.env, family["ranges"], parts.network.any_size)
    count = max(count // len(networks), 1)
    draws = [select_draws(network, channels, count, split="validation", purpose="validation") for network in networks]
    return Validation(draws, parts.env, run.settings.goal, kind, parts.reward)
