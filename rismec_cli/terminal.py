"""Printing Greek symbols and units where the output's encoding, such as a Windows code page, lacks them."""

import codecs
import sys
import unicodedata

_SPELLINGS = {"µ": "u", "±": "+/-", "×": "x", "·": "*", "−": "-", "–": "-", "²": "^2", "³": "^3", "≥": ">=", "≤": "<="}


def _spell(character: str) -> str:
    name = unicodedata.name(character, "")
    greek = name.split()[-1].lower() if name.startswith("GREEK") else None
    return _SPELLINGS.get(character) or greek or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


codecs.register_error("spell_out", _spell_out)


def tolerate_any_encoding() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="spell_out")


def print_file(text: str) -> None:
    """Print what may be redirected to a file that must be UTF-8. Under another encoding, only ASCII is that."""
    if codecs.lookup(sys.stdout.encoding or "utf-8").name != "utf-8":
        text = text.encode("ascii", "spell_out").decode()
    print(text, end="")
