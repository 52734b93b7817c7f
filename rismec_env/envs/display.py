"""Showing an env's frames. Matplotlib is loaded with the first picture."""

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from rismec_env.decision import Decision
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.matplotlib_setup import import_matplotlib
from rismec_env.model import Outcome
from rismec_env.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Played(NamedTuple):
    """A step, with one row for each episode."""

    frame: Frame
    decision: Decision
    outcome: Outcome


Shown = Played | tuple[Frame, None, None]  # before the first step there is only the frame


def _rendering() -> ModuleType:
    import_matplotlib()
    from rismec_env.envs import rendering

    return rendering


def picture(scenario: Scenario, shown: Shown, row: int = 0) -> Array:
    """An RGB image of one episode's frame."""
    image: Array = _rendering().picture(scenario, *shown, row)
    return image


class Window:
    """It opens with the first frame that it shows. A copy of it is closed."""

    def __init__(self) -> None:
        self.figure: Figure | None = None

    def show(self, scenario: Scenario, shown: Shown, seconds: float) -> None:
        self.figure = _rendering().show(self.figure, scenario, *shown, seconds)

    def close(self) -> None:
        if self.figure is not None:
            _rendering().close(self.figure)
            self.figure = None

    def __getstate__(self) -> dict[str, None]:
        return {"figure": None}
