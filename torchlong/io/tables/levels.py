"""Features whose values are words in an order, such as mild, moderate and severe."""

from collections.abc import Mapping, Sequence

from torchlong.errors import InputError
from torchlong.io.tables.reading import Levels, flag, listed
from torchlong.io.tables.table import text_of
from torchlong.messages import some


def named_levels(given: Levels | None) -> dict[str, tuple[str, ...]]:
    """By feature, from a dictionary or from words such as ``stage=mild,moderate,severe``."""
    if isinstance(given, Mapping):
        pairs = [*given.items()]
    else:
        entries = [given] if isinstance(given, str) else given or ()
        pairs = [str(entry).partition("=")[::2] for entry in entries]
    found = {}
    for name, words in pairs:
        levels = (*map(text_of, listed(words) if isinstance(words, str) else words),)
        if len({x.casefold() for x in levels}) != len(levels) or len(levels) < 2:
            raise InputError(
                f"{flag('levels')} needs a feature's name, and then two or more different levels "
                f"from lowest to highest, as in stage=mild,moderate,severe. It has {name!r}: "
                f"{some(map(repr, levels), 30) or 'none'}."
            )
        found[text_of(name)] = levels
    return found


def level_numbers(levels: Sequence[str]) -> dict[str, float]:
    """They count from 0. The keys ignore the letters' case, unless two differ in that alone."""
    folded = {word.casefold(): float(number) for number, word in enumerate(levels)}
    return folded | {word: float(number) for number, word in enumerate(levels)}
