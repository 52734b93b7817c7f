"""Quantities as papers print them ("30 dBm", "100 kHz"), converted to SI."""

import math
import numbers
import re
import unicodedata
from decimal import Decimal

from rismec_env.errors import InputError, require_choice

_PREFIXES = {"": 0, "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "k": 3, "K": 3, "M": 6, "G": 9}
_SHOWN_PREFIXES = {power: prefix for prefix, power in _PREFIXES.items() if prefix not in ("u", "K")}


def _prefixed(*symbols: str) -> dict[str, int]:
    return {prefix + symbol: power for symbol in symbols for prefix, power in _PREFIXES.items()}


# For each SI unit, its spellings and their powers of ten. Letter case counts: mW is not MW.
_LINEAR = {
    "W": _prefixed("W"),
    "W/Hz": _prefixed("W/Hz"),
    "Hz": _prefixed("Hz") | {"hz": 0, "khz": 3, "Khz": 3, "Mhz": 6, "ghz": 9, "Ghz": 9},
    "J": _prefixed("J"),
    "J/bit": _prefixed("J/bit", "J/b"),
    "m/s": {"m/s": 0, "km/s": 3, "cm/s": -2, "mm/s": -3},
    "s": _prefixed("s", "sec"),
    "bit": {unit: power for unit, power in _prefixed("bit", "bits", "b").items() if power >= 0},
    "m": {"m": 0, "km": 3, "cm": -2, "mm": -3},
    "rad": {"rad": 0},
    "ratio": {"%": -2},
    "": {},
}
_DECIBEL = {"W": {"dbm": -3, "dbw": 0}, "W/Hz": {"dbm/hz": -3, "dbw/hz": 0}, "ratio": {"db": 0}}
ANY_UNIT = "any"  # of a model's parameter that declares none
_LINEAR[ANY_UNIT] = {symbol: power for spellings in _LINEAR.values() for symbol, power in spellings.items()}
_DECIBEL[ANY_UNIT] = {symbol: power for spellings in _DECIBEL.values() for symbol, power in spellings.items()}
_EXAMPLES = {
    ANY_UNIT: "a number, with or without a unit",
    "W": "a power, such as '30 dBm' or '0.1 mW'",
    "W/Hz": "a noise density, such as '-120 dBm/Hz'",
    "Hz": "a frequency, such as '100 kHz'",
    "J": "an energy, such as '1 mJ'",
    "J/bit": "an energy for each bit, such as '20 nJ/bit'",
    "m/s": "a speed, such as '1.5 m/s'",
    "s": "a time, such as '10 ms'",
    "bit": "a number of bits, such as '20 kbit'",
    "m": "a length, such as '12 m'",
    "rad": "an angle, such as '1.35 rad' or '77 deg'",
    "ratio": "a ratio, such as 0.03 or '-15 dB'",
    "": "a number with no unit",
}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?)([^\d.,]*)")
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‒", "-"))


def plain_minus(text: str) -> str:
    """Replace the typographic minus signs that come with text copied from a paper."""
    return text.translate(_MINUS_SIGNS)


def to_si(name: str, value: object, unit: str) -> float:
    """Convert a number, or a text with an optional unit, to the SI `unit`.

    >>> to_si("max_beacon_power", "30 dBm", "W"), to_si("min_bits", "20 kbit", "bit")
    (1.0, 20000.0)
    """
    try:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return float(value)
        if isinstance(value, str):
            return _parse(value, unit)
    except (OverflowError, LookupError):
        pass
    shown = repr(value) if isinstance(value, str | bool | float | None) else f"this {type(value).__name__}"
    raise InputError(f"{name} must be {_EXAMPLES[unit]}, not {shown}{_cause(value, unit)}")


def _cause(value: object, unit: str) -> str:
    """Why a text that looks right is not."""
    if isinstance(value, list) and len(value) == 2 and all(isinstance(item, str) for item in value):
        return ": it takes one value, with a decimal point and no comma"
    text = value.strip() if isinstance(value, str) else ""
    if "\ufffd" in text:
        return ": a character was lost to the file's encoding, so save it as UTF-8"
    if re.search(r"\d,\d", text):
        return ": write a decimal point, and no thousands marks"
    match = _QUANTITY.fullmatch(plain_minus(unicodedata.normalize("NFKC", text)))
    if match is None:
        return ""
    number = float(match[1])
    symbol = match[2].replace(" ", "")
    if remedy := _other_quantity(number, symbol, unit):
        return f": {remedy}"
    if alike := [known for known in _LINEAR[unit] if known.lower() == symbol.lower() and known != symbol]:
        return f": letter case counts in a unit, so write {' or '.join(alike[:2])}"
    return ""


def _other_quantity(number: float, symbol: str, unit: str) -> str:
    """How to convert from a unit that is close to the right one. Merely respelling it would change the value."""
    if unit == "bit" and re.fullmatch(r"[kmg]?(bps|(b|bits?|bytes?)/s(ec)?)", symbol, re.IGNORECASE):
        return "that is a rate, so multiply it by frame_duration"
    if unit == "bit" and (match := re.fullmatch(r"([kKmMgG]?)(i?)(B|(?i:bytes?))", symbol)):
        power = " KMG".index(match[1].upper() or " ")
        decimal = f"'{8 * number * 1000**power / 1e3:.12g} kbit'"
        binary = f"'{8 * number * 1024**power / 1e3:.12g} kbit'"
        if match[2] or not power:
            return f"a byte is 8 bits, so write {binary}"
        return f"B is a byte of 8 bits, so write {decimal}, or {binary} if the prefix counts in 1,024s"
    if unit == "W/Hz" and (symbol in _LINEAR["W"] or symbol.lower() in _DECIBEL["W"]):
        return f"if it is for each hertz, write '{number:g} {symbol}/Hz'; if for the whole band, divide by bandwidth"
    if unit == "W" and symbol.lower() == "db":
        return "say what the decibels are relative to, with dBm for 1 mW or dBW for 1 W"
    if unit == "J" and symbol.endswith("Wh") and symbol[:-2] in _PREFIXES:
        return f"a watt-hour is 3,600 J, so write '{3600 * number * 10.0 ** _PREFIXES[symbol[:-2]]:.12g} J'"
    return ""


def require_unit(unit: str) -> None:
    require_choice("SI unit", unit, [known for known in _LINEAR if known != ANY_UNIT])


def with_prefix(size: float, unit: str) -> tuple[float, str]:
    """The multiple of `unit` in which `size` is from 1 to 1000: its value in SI, and its symbol.

    >>> with_prefix(2e5, "Hz")
    (1000.0, 'kHz')
    """
    power = 3 * math.floor(math.log10(size) / 3 + 1e-9) if size > 0 else 0
    power = min(max(power, 0 if unit == "bit" else min(_SHOWN_PREFIXES)), max(_SHOWN_PREFIXES))
    return 10.0**power, _SHOWN_PREFIXES[power] + unit


def decibel_units(unit: str) -> str:
    """The decibels in which a quantity of `unit` may be given, or nothing."""
    return {"W": "dBm", "W/Hz": "dBm/Hz", "ratio": "dB"}.get(unit, "")


def _parse(text: str, unit: str) -> float:
    # Superscripts must not become digits: "10⁵" is not 105.
    if any(character.isdigit() and not character.isdecimal() for character in text):
        raise LookupError(text)
    match = _QUANTITY.fullmatch(plain_minus(unicodedata.normalize("NFKC", text)).strip())
    if match is None:
        raise LookupError(text)
    number = Decimal(match[1])
    symbol = match[2].replace(" ", "")
    if not symbol:
        return float(number)
    if symbol.lower() in _DECIBEL.get(unit, {}):
        return float(10.0 ** float(number / 10 + _DECIBEL[unit][symbol.lower()]))
    if unit in ("rad", ANY_UNIT) and symbol in ("deg", "°"):
        return math.radians(number)
    return float(number.scaleb(_LINEAR[unit][symbol]))
