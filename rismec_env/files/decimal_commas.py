"""Commas within a list that could be decimal commas or thousands marks, and so would split one number in two."""

import re

from rismec_env.errors import InputError

QUOTES_AND_COMMENTS = re.compile(r""""[^"\n]*"|'[^'\n]*'|#.*""")
_INNERMOST_LIST = re.compile(r"\[([^\[\]]*)\]")
_SPLIT_NUMBER = re.compile(r"[+-]?\d+(\.\d{3})*,\d+([eE][+-]?\d+)?(?P<unit>\s*[^\d\s,.][^\d,.]*)?")
_ZERO_AFTER_COMMA = re.compile(r"(?<![\d.])[\d.]*\d,0\d+")  # as in 0,001 and 20,000: no number of its own starts so


def check_decimal_commas(text: str) -> str:
    """Of the text of a scenario file, or of a value in brackets. [12,2] and [1,2,3] are plain lists.

    Refuses what no list could be, such as [0,001] and [1,5; 2,5]. Returns a doubt, or "", about a list such as
    [1,5, 2,5], whose length then decides.
    """
    bare = QUOTES_AND_COMMENTS.sub(lambda match: "" if match[0].startswith("#") else "text", text)
    doubts = []
    for match in _INNERMOST_LIST.finditer(bare):
        items = match[1].strip()
        with_zero = _ZERO_AFTER_COMMA.search(items)
        if number := with_zero[0] if with_zero else _split_number(items):
            line = bare.count("\n", 0, match.start()) + 1
            place = f"line {line}: " if "\n" in text else ""
            doubts.append(
                f"{place}{number} could be one number or two. For one, write a decimal point and no thousands "
                "marks. For two, put a space after the comma"
            )
            if with_zero or ";" in items:
                raise InputError(doubts[-1])
    return doubts[0] if doubts else ""


def _split_number(items: str) -> str | None:
    groups = [group.strip() for group in re.split(r",\s+|;", items.rstrip(","))]
    with_commas = [group for group in groups if re.search(r"\d,\d", group)]
    matches = [_SPLIT_NUMBER.fullmatch(group) for group in with_commas]
    if not matches or not all(matches):
        return None
    # Other commas have a space after them, as in [1,5, 2,5], or only the second half has a unit, as in 1,5 mJ.
    has_unit = any(match and match["unit"] for match in matches)
    return with_commas[0] if len(groups) > 1 or has_unit else None
