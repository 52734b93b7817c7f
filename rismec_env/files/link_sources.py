"""Where in a user's file each link is, and in what form."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rismec_env.errors import InputError, require_choice
from rismec_env.jit import Array
from rismec_env.limits import plain
from rismec_env.shapes import LINK_AXES

LinksLike = str | Mapping[str, Any] | None
FORMS = ("conj", "power", "db")


class Source(NamedTuple):
    variable: str | None  # None for a link that is 0
    form: str = ""

    def gains(self, name: str, array: Array) -> Array:
        """The complex amplitudes that `array` stands for."""
        if self.form in ("", "conj"):
            return array.conj() if self.form else array
        if np.any(np.imag(array)) or (self.form == "power" and np.any(array.real < 0)):
            remedy = f"if it is in dB, write db({self.variable})" if not np.any(np.imag(array)) else "it is complex"
            raise InputError(f"{self.variable} cannot be the power gain of {name}: {remedy}")
        return np.sqrt(array.real) if self.form == "power" else 10 ** (array.real / 20)


def parse_links(links: LinksLike) -> dict[str, Source]:
    """Of "h_im=G, g_iu=conj(result.Hr), h_um=0", or of such a mapping. `surface=0` says that there is no RIS."""
    if isinstance(links, str):
        pairs = [part.partition("=")[::2] for part in re.split(r"[,;]|\s+(?=\w+\s*=)", links) if part.strip()]
    elif isinstance(links, Mapping | None):
        pairs = list((links or {}).items())
    else:
        raise InputError(f"links must map links to variables, and a {type(links).__name__} does not")
    sources: dict[str, Source] = {}
    for name, value in ((str(name).strip(), str(plain(value)).strip()) for name, value in pairs):
        require_choice("link", name, [*LINK_AXES, "surface"])
        match, zero = re.fullmatch(r"(\w+)\((.+)\)", value), value in ("0", "0.0")
        if match:
            require_choice(f"form of {name}", match[1].lower(), FORMS)
        if not value or name in sources or (name == "surface" and not zero):
            raise InputError(f"links must give {name} once, as {name}=0" + f" or {name}=VARIABLE" * (name != "surface"))
        sources[name] = Source(None) if zero else Source(match[2].strip(), match[1].lower()) if match else Source(value)
    absent = (
        {name: Source(None) for name, axes in LINK_AXES.items() if "N" in axes} if sources.pop("surface", 0) else {}
    )
    return absent | sources
