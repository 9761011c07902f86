"""Which voxels of a volume make up the structure: by their values, or by their segments' names."""

import re
from collections.abc import Mapping
from difflib import get_close_matches

import numpy as np

from torchlong.errors import InputError
from torchlong.io.shapes.freesurfer_labels import NUMBERS, by_side, number_of
from torchlong.io.shapes.voxels import Volume
from torchlong.io.tables.names import plain
from torchlong.io.tables.reading import Label, Labels, flag, listed
from torchlong.messages import some


def label_words(label: Label | None) -> list[str]:
    return listed(str(label).replace("+", ",") if re.fullmatch(r"[\d\s,+]+", str(label)) else label)


def split_labels(label: Labels | None) -> tuple[dict[str, list[str]], list[str]]:
    """Those given for named objects, and those for any. A left and a right are two objects."""
    if isinstance(label, Mapping):
        return {str(name): label_words(values) for name, values in label.items()}, []
    named = dict[str, list[str]]()
    for entry in label if isinstance(label, list | tuple) else [label]:
        name, _, values = entry.rpartition("=") if isinstance(entry, str) else ("", "", entry)
        named.setdefault(name.strip(), []).extend(label_words(values))
    common = named.pop("", [])
    return (sides, []) if not named and (sides := by_side(common)) else (named, common)


def label_names(label: Labels | None) -> list[str]:
    """As words, which a run can keep and give again."""
    named, common = split_labels(label)
    return [f"{name}={','.join(x)}" for name, x in named.items()] + common


def chosen(volume: Volume, label: Label | None) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """The voxels' labels, the structure's mask, and the names of any labels given as numbers.

    Segments that are chosen by name are numbered from 1 in that order, whatever their own values.
    A name may list the ways it is spelt, as ``left|hippo_L``.
    """
    words, (layers, _, _, segments) = label_words(label), volume
    known = some(repr(x.name) for x in segments) or "none"
    if not segments:
        words = [_as_number(word) for word in words]
    if not all(re.fullmatch(r"-?\d+", word) for word in words):
        regions = np.zeros(layers.shape[1:], np.min_scalar_type(len(words)))
        for number, word in enumerate(words, 1):
            alike = [x for x in segments if plain(x.name) in map(plain, word.split("|"))]
            found = [layers[x.layer] == x.value for x in alike if len(alike) == 1 or x.name == word]
            if len(found) != 1 or not found[0].any():
                raise InputError(
                    f"A label is a whole number, or the name of one segment that is not empty; not "
                    f"{word!r}. Its segments are: {known}."
                )
            regions[found[0]] = number
        return regions, regions != 0, {}
    if len(layers) > 1:
        raise InputError(f"It has several layers. Name segments with {flag('label')}, of: {known}.")
    labels, voxels = [*map(int, words)], layers[0]
    present = [int(value) for value in np.unique(voxels[voxels != 0])]
    if not present:
        raise InputError("It is empty: every voxel is 0.")
    if not labels and len(present) > 1:
        raise InputError(
            f"It holds the labels {some(present, 50)}{f', named {known}' * bool(segments)}. Choose "
            f"with {flag('label')}; 1,2 takes two together."
        )
    if absent := [value for value in labels if value not in present]:
        raise InputError(f"It has no label {some(absent)}, only {some(present, 50)}.")
    names = {x.value: x.name for x in segments if x.value in labels}
    return voxels, np.isin(voxels, labels or present), names


def _as_number(word: str) -> str:
    """A volume with no segments of its own is taken to be numbered as FreeSurfer's are."""
    if re.fullmatch(r"-?\d+", word) or number_of(word):
        return str(number_of(word) or word)
    (likeliest,) = get_close_matches(word.title(), NUMBERS, 1, 0)
    raise InputError(
        f"It names no segments, so a label is a whole number, or a name of FreeSurfer's such as "
        f"{likeliest}; not {word!r}."
    )
