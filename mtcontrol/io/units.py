"""Column names and the units that they carry."""

import re
import unicodedata

from mtcontrol.errors import InputError

FOOT, MILE = 0.3048, 1609.344

_UNITS = {
    "length": {"m": 1.0, "meters": 1.0, "metres": 1.0, "km": 1e3, "cm": 0.01, "mm": 1e-3,
               "ft": FOOT, "feet": FOOT, "mi": MILE},
    "time": {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0},
    "velocity": {"m/s": 1.0, "mps": 1.0, "km/h": 1 / 3.6, "kmh": 1 / 3.6, "kph": 1 / 3.6,
                 "ft/s": FOOT, "fps": FOOT, "mph": MILE / 3600},
    "acceleration": {"m/s2": 1.0, "ft/s2": FOOT},
    "rate": {"1/s": 1.0, "/s": 1.0, "s-1": 1.0, "hz": 1.0},
    "number": {"-": 1.0, "1": 1.0},
}  # fmt: skip
_SUFFIXES = {unit for dimension in ("length", "time", "velocity") for unit in _UNITS[dimension]}


def _folded(text: str) -> str:
    # 0xB2 is the superscript two in the Western code pages.
    plain = unicodedata.normalize("NFKC", text.replace("\udcb2", "2")).replace("\u2212", "-")
    return plain.casefold().strip()


def name_and_unit(header: str) -> tuple[str, str | None]:
    """Split ``"V max (km/h)"`` or ``"v_max_kmh"`` into ``"vmax"`` and the unit."""
    name, unit = _folded(header[:200]), None
    if match := re.fullmatch(r"(.*?)[(\[]([^(\[]*)[)\]]", name):
        name, unit = match[1], match[2].strip() or None
    elif (match := re.fullmatch(r"(.+)[_ ]([a-z/]+)", name)) and match[2] in _SUFFIXES:
        name, unit = match[1], match[2]
    return re.sub(r"[\W_]", "", name), unit


def to_si(unit: str | None, dimension: str, column: str) -> float:
    """Return the factor from ``unit`` to SI; no unit means SI."""
    if unit is None:
        return 1.0
    factors, spelled = _UNITS[dimension], re.sub(r"[\s^]", "", _folded(str(unit)))
    if spelled not in factors:
        raise InputError(f"{column}: the unit {unit!r} is not one of {list(factors)}")
    return factors[spelled]
