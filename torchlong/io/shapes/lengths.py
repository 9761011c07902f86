"""The units of length that files state."""

import re

from torchlong.errors import InputError

_PREFIXES = {"": 1e3, "c": 10, "centi": 10, "m": 1, "milli": 1, "u": 1e-3, "μ": 1e-3}
_PREFIXES |= {"micro": 1e-3, "n": 1e-6, "nano": 1e-6}


def millimetres(unit: str) -> float:
    """In one such unit. A file that states none is in millimetres."""
    word = re.sub("^microns?$", "um", unit.strip(' "?').casefold() or "mm")
    if not (found := re.fullmatch(f"({'|'.join(_PREFIXES)})(m|meters?|metres?)", word)):
        raise InputError(f"Its unit of length, {unit!r}, is not understood. Save it in mm.")
    return _PREFIXES[found[1]]
