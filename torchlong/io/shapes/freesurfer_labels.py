"""The structures of FreeSurfer's aseg, by the names and numbers of its colour table."""

import re
from collections.abc import Sequence

from torchlong.io.tables.names import plain

SIDES = "Left", "Right"
# Each one's numbers on the two sides, and its name in GIFTI if that has one.
_PAIRED = {
    "Cerebral-White-Matter": (2, 41, "CerebralWhiteMatter"),
    "Lateral-Ventricle": (4, 43, None),
    "Inf-Lat-Vent": (5, 44, None),
    "Cerebellum-White-Matter": (7, 46, "CerebellarWhiteMatter"),
    "Cerebellum-Cortex": (8, 47, "Cerebellum"),
    "Thalamus": (10, 49, "Thalamus"),
    "Thalamus-Proper": (10, 49, "Thalamus"),
    "Caudate": (11, 50, "Caudate"),
    "Putamen": (12, 51, "Putamen"),
    "Pallidum": (13, 52, "Pallidum"),
    "Hippocampus": (17, 53, "Hippocampus"),
    "Amygdala": (18, 54, "Amygdala"),
    "Accumbens-area": (26, 58, "Accumbens"),
    "VentralDC": (28, 60, "DiencephalonVentral"),
}
_CALLOSUM = "Posterior", "Mid_Posterior", "Central", "Mid_Anterior", "Anterior"
NUMBERS = (
    {f"Left-{name}": left for name, (left, _, _) in _PAIRED.items()}
    | {f"Right-{name}": right for name, (_, right, _) in _PAIRED.items()}
    | {"3rd-Ventricle": 14, "4th-Ventricle": 15, "Brain-Stem": 16}
    | {f"CC_{part}": number for number, part in enumerate(_CALLOSUM, 251)}
)
_PLAIN = {plain(name): number for name, number in NUMBERS.items()}


def number_of(word: str) -> int | None:
    return _PLAIN.get(plain(word))


def by_side(words: Sequence[str]) -> dict[str, list[str]]:
    """Names of structures on both sides, as an object for each side; otherwise nothing."""
    sides = {x: [word for word in words if plain(word).startswith(x.lower())] for x in SIDES}
    is_paired = all(sides.values()) and sum(map(len, sides.values())) == len(words)
    if not (is_paired and all(map(number_of, words))):
        return {}
    return {own[0] if len(own) == 1 else side.lower(): own for side, own in sides.items()}


def structure_of(name: str, words: Sequence[str]) -> str | None:
    """As GIFTI calls the object of that name and those labels, such as ``HippocampusLeft``.

    Other atlases use the same numbers, so a number counts only if the name gives its side.
    """
    said = {x.casefold() for x in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    for *numbers, kind in _PAIRED.values():
        for side, number in zip(SIDES, numbers, strict=True):
            is_side = bool(said & {side.lower(), side[0].lower(), f"{side[0].lower()}h"})
            is_named = [*words] == [str(number)] or str(kind).casefold() in said
            if kind and ([*map(number_of, words)] == [number] or (is_side and is_named)):
                return f"{kind}{side}"
    return "BrainStem" if [*map(number_of, words)] == [NUMBERS["Brain-Stem"]] else None
