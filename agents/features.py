"""The name and the fields under which a model.zip of release 1.0 holds its design."""

from typing import Any

from agents import controller
from agents.networks.absolute import AbsoluteController
from agents.networks.relative_controller import RelativeController
from agents.networks.translated import TranslatedController


class Design(controller.Design):
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "controller" not in state:
            relative = RelativeController if state["phases"] == "pulls" else TranslatedController
            state = {name: state[name] for name in ("scenario", "phases", "throughput", "width", "rounds")} | {
                "controller": relative if state.get("relative") else AbsoluteController,
                "allocation": "demand_first" if state["allocates"] else "solved",
                "episode": "battery" if state["battery"] else "one-frame",
            }
        vars(self).update(vars(controller.Design(**state)))
