"""Numbers as devices spell them."""

import math
import re
from decimal import Decimal

_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?")
_SPECIAL = re.compile(r"[-+]?(nan|inf|infinity)")
_HEXADECIMAL = re.compile(r"[-+]?0x[0-9a-f]+")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+(e[-+]?[0-9]+)?")
_EITHER_COMMA = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}(?P<by>[,.' \u00a0\u202f])[0-9]{3}((?P=by)[0-9]{3})*((?!(?P=by))[.,][0-9]+)?"
)
# Longer than any double written out in full.
_MAX_CHARACTERS = 1100
# So many significant digits tell any two doubles apart.
_DOUBLE_DIGITS = 17


class Inexact(ValueError):
    """It is a number or JSON, but storing it as such would change it or take a guess."""


def read_number(text: str, *, expected: bool) -> float | int:
    """Unless a number is `expected`, digits in groups are not taken for one: they may be a list or an address."""
    text = text.rstrip("\0").strip().lower().replace("\N{MINUS SIGN}", "-")
    if len(text) > _MAX_CHARACTERS:
        raise Inexact if text.isdecimal() else ValueError
    if _SPECIAL.fullmatch(text):
        return float(text)
    if _HEXADECIMAL.fullmatch(text):
        return whole(int(text, 16))
    if _EITHER_COMMA.fullmatch(text):
        raise Inexact("the comma may set off thousands or decimals")
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    elif not _PLAIN.fullmatch(text):
        if not (grouped := _GROUPED.fullmatch(text)):
            raise ValueError("not a number")
        if not expected:
            raise Inexact if "," in text else ValueError
        text = text.replace(grouped["by"], "").replace(",", ".")
    return whole(int(text)) if len(text) > 15 and text.lstrip("+-").isdigit() else double(text)


def whole(number: int) -> float | int:
    """A sensor that sends 21 and then 21.5 has not changed type. So only what a float cannot hold is an integer."""
    if not -(2**63) <= number < 2**64:
        raise Inexact("more than 64 bits")
    return float(number) if abs(number) <= 2**53 else number


def double(text: str) -> float:
    """The double that was written so. Raises Inexact if there is none."""
    number, digits = float(text), text.lower().partition("e")[0].replace(".", "").lstrip("+-").strip("0")
    if math.isinf(number) or (number == 0 and digits):
        raise Inexact("beyond the range of a double")
    if len(digits) > _DOUBLE_DIGITS and Decimal(f"{number:.{len(digits) - 1}e}") != Decimal(text):
        raise Inexact("more digits than a double has")
    return number
