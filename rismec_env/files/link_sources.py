"""Where in a user's file each link is, and in what form."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rismec_env.errors import InputError, require_choice
from rismec_env.jit import Array
from rismec_env.limits import plain
from rismec_env.shapes import DIRECT_LINKS, LINK_AXES

LinksLike = str | Mapping[str, object] | None
FORMS = ("conj", "power", "db")
SURFACE_LINKS = tuple(name for name in LINK_AXES if name not in DIRECT_LINKS)


class Source(NamedTuple):
    variable: str | None  # None for a link that is 0
    form: str = ""

    def gains(self, name: str, array: Array) -> Array:
        """The complex amplitudes that `array` stands for."""
        if self.form in ("", "conj"):
            return array.conj() if self.form else array
        if np.any(np.imag(array)):
            raise InputError(f"{self.variable} cannot be the power gain of {name}: it is complex")
        if self.form == "db":
            return 10 ** (array.real / 20)
        if np.any(array.real < 0):
            raise InputError(
                f"{self.variable} cannot be the power gain of {name}: if it is in dB, write db({self.variable})"
            )
        return np.sqrt(array.real)


def parse_links(links: LinksLike) -> dict[str, Source]:
    """Of "h_im=G, g_iu=conj(result.Hr), h_um=0", or of such a mapping. `surface=0` says that there is no RIS."""
    sources: dict[str, Source] = {}
    for name, text in _pairs(links):
        require_choice("link", name, [*LINK_AXES, "surface"])
        source = _source(name, text)
        if name == "surface" and (source.variable is not None or name in sources):
            raise InputError("links must give surface once, as surface=0")
        if not text or name in sources:
            raise InputError(f"links must give {name} once, as {name}=0 or {name}=VARIABLE")
        sources[name] = source
    if sources.pop("surface", None) is None:
        return sources
    return dict.fromkeys(SURFACE_LINKS, Source(None)) | sources


def _pairs(links: LinksLike) -> list[tuple[str, str]]:
    if isinstance(links, str):
        parts = [part.partition("=") for part in re.split(r"[,;]|\s+(?=\w+\s*=)", links) if part.strip()]
        return [(name.strip(), text.strip()) for name, _, text in parts]
    if isinstance(links, Mapping | None):
        return [(str(name).strip(), str(plain(value)).strip()) for name, value in (links or {}).items()]
    raise InputError(f"links must map links to variables, and a {type(links).__name__} does not")


def _source(name: str, text: str) -> Source:
    if text in ("0", "0.0"):
        return Source(None)
    call = re.fullmatch(r"(\w+)\((.+)\)", text)
    if call:
        require_choice(f"form of {name}", call[1].lower(), FORMS)
    variable = (call[2] if call else text).strip().strip("/").replace("/", ".")  # an HDF5 path names groups so
    return Source(variable, call[1].lower() if call else "")
