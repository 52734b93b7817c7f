"""The names under which the model.zip files of earlier releases hold our classes. Nothing else uses them."""

import sys
from typing import Any

from agents import algorithms, controller
from agents.networks import relative
from agents.networks.absolute import AbsoluteController
from agents.networks.relative import RelativeController, TranslatedController


class Design(controller.Design):
    """With the fields that it had in release 1.0."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "controller" not in state:
            changes_rule = RelativeController if state["phases"] == "pulls" else TranslatedController
            state = {name: state[name] for name in ("scenario", "phases", "throughput", "width", "rounds")} | {
                "controller": changes_rule if state.get("relative") else AbsoluteController,
                "allocation": "demand_first" if state["allocates"] else "solved",
                "episode": "battery" if state["battery"] else "one-frame",
            }
        vars(self).update(vars(controller.Design(**state)))


# A pickle names a class by its module. Python imports `agents` first, and then finds these already loaded.
sys.modules["agents.features"] = sys.modules[__name__]
sys.modules["agents.schedules"] = algorithms
sys.modules["agents.networks.relative_controller"] = sys.modules["agents.networks.translated"] = relative
