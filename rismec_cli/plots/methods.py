"""Each method's label and look. Its name decides both, so they are the same in every figure."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from baselines.paper.experiments import SCHEMES
from baselines.scoring.running.policies import REFINED, SOLVED

Style = dict[str, Any]  # arguments of matplotlib's `plot`

LABELS = SCHEMES | {
    "algorithm2-fast": "Algorithm 2, fast",
    "algorithm2-printed": "Algorithm 2, as printed",
    "algorithm2-conic": "Algorithm 2, conic solver",
    "algorithm2-closed-form": "Algorithm 2, closed forms",
    "oracle-perfect": "oracle, true channels",
    "robust-oracle": "robust oracle",
    "serve-at-once": "serve at once",
    "lyapunov": "Lyapunov",
    "price-table": "price table",
    "mpc": "MPC",
    "pretrained:general-scheduler": "general scheduler",
    "multistart": "multistart, best found",
    "multistart-perfect": "multistart, true channels",
    "local-only": "local only",
    "offload-only": "offload only",
}
UNAWARE = "unaware"  # follows the label of a method that does not know the scenario's model

# The lengths of a line's strokes and gaps, in line widths.
_DASHES = {
    "solid": (),
    "dashed": (4, 2),
    "dash-dot": (5, 1.5, 1, 1.5),
    "dotted": (1, 1.5),
    "long": (9, 2),
    "dash-dot-dot": (5, 1.2, 1, 1.2, 1, 1.2),
    "short": (2, 3),
}


class _LineStyle(NamedTuple):
    """The marker, the dash and the fill also tell methods apart in greyscale print."""

    colour: str
    marker: str
    dash: str
    fill: str = "full"


# Names that users often give their runs. No baseline or pretrained agent has a colour close to these.
_USUAL_RUNS = {
    "ppo": _LineStyle("#332288", "p", "solid"),
    "sac": _LineStyle("#E0218A", "X", "dashed"),
    "td3": _LineStyle("#7A8A00", "d", "dash-dot"),
    "a2c": _LineStyle("#00C2C7", "h", "dotted"),
    "ddpg": _LineStyle("#A50F15", "s", "dash-dot-dot"),
    "group": _LineStyle("#9370DB", "D", "solid"),
    "mlp": _LineStyle("#66C21A", "v", "long"),
    "absolute": _LineStyle("#00585E", "<", "short"),
    "relative": _LineStyle("#2850FF", ">", "long"),
    "scheduler": _LineStyle("#FA6B72", "P", "dash-dot-dot"),
    "mine": _LineStyle("#9400B8", "o", "dash-dot"),
}
_KNOWN = _USUAL_RUNS | {
    "oracle": _LineStyle("#000000", "*", "solid"),
    "oracle-perfect": _LineStyle("#1B3A6B", "+", "dashed"),
    "robust-oracle": _LineStyle("#1E5C1E", "*", "dash-dot"),
    "algorithm2": _LineStyle("#D55E00", "s", "dashed"),
    "algorithm2-fast": _LineStyle("#E69F00", "D", "dashed"),
    "algorithm2-printed": _LineStyle("#7A5C99", "X", "dotted"),
    "algorithm2-conic": _LineStyle("#F4A582", "p", "short"),
    "algorithm2-closed-form": _LineStyle("#C9C23A", "h", "long"),
    "algorithm2-backscatter": _LineStyle("#F01818", "P", "dotted"),
    "algorithm2-backscatter-local": _LineStyle("#D98CF0", "d", "long"),
    "focus": _LineStyle("#009E73", "^", "dash-dot"),
    "rule": _LineStyle("#8C6D31", "d", "short"),
    "random-phases": _LineStyle("#A6A6A6", "x", "dotted"),
    "no-ris": _LineStyle("#5E5E5E", "v", "dotted"),
    "no-ris-backscatter": _LineStyle("#4F8A80", "<", "dash-dot-dot"),
    "no-ris-backscatter-local": _LineStyle("#8F9BD6", ">", "short"),
    "pretrained:general": _LineStyle("#0072B2", "o", "solid"),
    "pretrained:best": _LineStyle("#882255", "P", "solid"),
    "pretrained:ppo": _LineStyle("#56B4E9", "<", "dash-dot"),
    "pretrained:sac": _LineStyle("#CC79A7", ">", "dashed"),
    "multistart": _LineStyle("#550066", "H", "solid"),
    "multistart-perfect": _LineStyle("#001144", "x", "dashed"),
    "alternating": _LineStyle("#994400", "s", "dash-dot"),
    "local-only": _LineStyle("#558855", "^", "short"),
    "offload-only": _LineStyle("#667799", "D", "long"),
    # These play queues, which the others cannot, so their colours can serve again.
    "hindsight": _LineStyle("#3A2A1A", "*", "dashed"),
    "serve-at-once": _LineStyle("#A6A6A6", "v", "short"),
    "lyapunov": _LineStyle("#D55E00", "s", "long"),
    "price-table": _LineStyle("#009E73", "^", "dash-dot-dot"),
    "mpc": _LineStyle("#E69F00", "D", "dotted"),
    "pretrained:scheduler": _LineStyle("#0072B2", "h", "solid"),
    "pretrained:scheduler-ppo": _LineStyle("#56B4E9", "p", "dash-dot"),
    "pretrained:general-scheduler": _LineStyle("#882255", "X", "long"),
}
# Any other name gets a half-filled marker. The numbers of colours, markers, fills and dashes (11, 9, 4 and 7) have no
# common factor, so that all combinations occur.
_COLOURS = tuple(line.colour for line in _USUAL_RUNS.values())
_MARKERS = "osD^v<>dp"
_HALF_FILLS = ("left", "top", "right", "bottom")
_PALENESS = {SOLVED: 0.45, REFINED: 0.65}  # the share of white in the line of a method with a solver's help
_SHADE = 0.4  # the share of white or black in the colours that serve when the usual ones run out
_SETTING_DARKNESS = 0.35  # what each further setting of a method takes from its colour


def label_of(name: str) -> str:
    return LABELS.get(name, name)


def split_name(name: str) -> tuple[str, str]:
    """The method, and the suffix of a row in which a solver helps it, if there is one."""
    suffix = next((suffix for suffix in _PALENESS if name.endswith(suffix)), "")
    return name.removesuffix(suffix), suffix


def _line_style_of(name: str) -> _LineStyle:
    if name in _KNOWN:
        return _KNOWN[name]
    # The name's bytes, read as one integer, pick the style. So run1 and run2 always differ, which no hash would ensure.
    code = int.from_bytes(name.encode(errors="replace"), "big")
    marker = _MARKERS[code % len(_MARKERS)]
    fill = _HALF_FILLS[code // len(_MARKERS) % len(_HALF_FILLS)]
    dash = list(_DASHES)[code % len(_DASHES)]
    return _LineStyle(_COLOURS[code % len(_COLOURS)], marker, dash, fill)


def _other_dashes(line: _LineStyle) -> list[_LineStyle]:
    dashes = list(_DASHES)
    first = dashes.index(line.dash)
    return [line._replace(dash=dash) for dash in dashes[first + 1 :] + dashes[:first]]


def _mixed(colour: str, other: str, share: float) -> str:
    return to_hex(tuple((1 - share) * np.array(to_rgb(colour)) + share * np.array(to_rgb(other))))


def _style(line: _LineStyle) -> Style:
    return {
        "color": line.colour,
        "marker": line.marker,
        "fillstyle": line.fill,
        "linestyle": (0, _DASHES[line.dash]) if _DASHES[line.dash] else "-",
        "markersize": 6.5 if line.marker == "*" else 4.5,
        "markeredgecolor": line.colour,
        "markeredgewidth": 0.7,
        "markerfacecoloralt": "white",
        "linewidth": 1,
    }


def styles_of(names: Iterable[str]) -> dict[str, Style]:
    """With a solver's help, a method has its own marker, but hollow, on a wide pale line.

    If two of users' names in a figure would look the same in grey, the later in the alphabet takes another dash.
    If they would have the same colour, the later takes one that no other has. Nothing else depends on the others.
    """
    parts = {name: split_name(name) for name in names}
    own_lines = {method: _line_style_of(method) for method in sorted(method for method, _ in parts.values())}
    known_lines = [line for method, line in own_lines.items() if method in _KNOWN]
    lines: dict[str, _LineStyle] = {}
    for method, line in own_lines.items():
        others = [*lines.values(), *own_lines.values()]
        if _in_grey(line) in map(_in_grey, lines.values()):
            taken = set(map(_in_grey, others))
            line = next((other for other in _other_dashes(line) if _in_grey(other) not in taken), line)
        if method not in _KNOWN and line.colour in {earlier.colour for earlier in [*known_lines, *lines.values()]}:
            line = line._replace(colour=_free_colour(others))
        lines[method] = line
    return {
        name: _helped(lines[method], suffix) if suffix else _style(lines[method])
        for name, (method, suffix) in parts.items()
    }


def _free_colour(others: Sequence[_LineStyle]) -> str:
    """Of the usual colours and their shades, the one that is farthest from all that are taken."""
    shades = [_mixed(colour, tone, _SHADE) for tone in ("white", "black") for colour in _COLOURS]
    taken = np.array([to_rgb(line.colour) for line in others])
    return max([*_COLOURS, *shades], key=lambda colour: np.linalg.norm(taken - to_rgb(colour), axis=1).min())


def _in_grey(line: _LineStyle) -> _LineStyle:
    return line._replace(colour="")


def _helped(line: _LineStyle, suffix: str) -> Style:
    hollow = _style(line._replace(fill="none"))
    size = 6 if suffix == SOLVED else 8  # both may stand in one figure
    return hollow | {"color": _mixed(line.colour, "white", _PALENESS[suffix]), "linewidth": 1.6, "markersize": size}


def setting_style(name: str, number: int) -> Style:
    """For one of a method's curves, such as one for each α. The first has its look, and all have its marker."""
    line = _line_style_of(name)
    if number:
        colour = _mixed(line.colour, "black", 1 - (1 - _SETTING_DARKNESS) ** number)
        fill = _HALF_FILLS[(number - 1) % len(_HALF_FILLS)]
        others = _other_dashes(line)
        line = others[(number - 1) % len(others)]._replace(colour=colour, fill=fill)
    return _style(line)
