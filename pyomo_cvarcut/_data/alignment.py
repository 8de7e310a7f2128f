"""Matching labelled data by label."""

import re
from collections import Counter
from collections.abc import Container, Hashable, Iterable, Sequence
from enum import Enum, auto

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._errors import InputError, some

#: What polars calls the columns of a table that was given no names.
MADE_UP_NAME = re.compile(r"column_(\d+)")


class Pairing(Enum):
    """How rows are tied to other data, such as their probabilities."""

    none = auto()
    by_place = auto()
    by_label = auto()


def as_index(labels: Iterable[Hashable]) -> pd.Index:
    """Labels as a pandas Index. Tuples of one length make a MultiIndex."""
    labels = list(labels)
    lengths = {len(label) if isinstance(label, tuple) else 0 for label in labels}
    return pd.Index(labels, tupleize_cols=len(lengths) == 1)


def are_places(labels: pd.Index, count: int) -> bool:
    """Whether the labels are 0 to ``count - 1``, and so name unlabelled places."""
    return labels.dtype.kind == "i" and np.array_equal(
        np.sort(labels), np.arange(count)
    )


def are_in_one_order(first: pd.Index, second: pd.Index) -> bool:
    """Whether the labels that both have come in the same order."""
    return list(first[first.isin(second)]) == list(second[second.isin(first)])


def meant_labels(columns: pd.Index | None, wanted: pd.Index | None) -> pd.Index | None:
    """Made-up names such as ``column_0`` stand for places, unless they are wanted."""
    if columns is None or wanted is None or not set(wanted).isdisjoint(columns):
        return columns
    matches = [MADE_UP_NAME.fullmatch(str(label)) for label in columns]
    places = pd.Index([int(match[1]) for match in matches if match])
    if not are_places(places, len(columns)):
        return columns
    return None if places.is_monotonic_increasing else places


def joined_labels(parts: Sequence[pd.Index | None]) -> pd.Index | None:
    """The index of a frame in chunks, or None if it only numbers each chunk's rows."""
    filled = [part for part in parts if part is not None and len(part)]
    if not filled:
        return None
    index = filled[0].append(filled[1:])
    counts_up = index.dtype.kind == "i" and all(
        part.is_monotonic_increasing and part.is_unique for part in filled
    )
    return None if counts_up and index.name is None and not index.is_unique else index


def unused_label(label: str, taken: Container[Hashable]) -> str:
    """The label, with as many underscores after it as it takes."""
    while label in taken:
        label += "_"
    return label


def check_unique(labels: Iterable[Hashable], name: str) -> None:
    """Refuse labels that repeat."""
    if isinstance(labels, pd.Index) and labels.is_unique:
        return
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise InputError(f"The {name} repeat the labels {some(repeated)}.")


def order_of(
    wanted: pd.Index, wanted_name: str, given: pd.Index, given_name: str
) -> Indices:
    """Where each of the wanted labels stands among the given ones."""
    if wanted.equals(given):
        return np.arange(len(wanted))
    check_unique(wanted, wanted_name)
    check_unique(given, given_name)
    place = {label: i for i, label in enumerate(given)}
    known = set(wanted)
    differences = {
        wanted_name: [label for label in wanted if label not in place],
        given_name: [label for label in given if label not in known],
    }
    if any(differences.values()):
        is_numbered = len(wanted) == len(given) and any(
            are_places(labels, len(labels)) for labels in (wanted, given)
        )
        raise InputError(
            f"The labels of the {wanted_name} and of the {given_name} differ."
            + "".join(
                f" Only in the {name}: {some(labels)}."
                for name, labels in differences.items()
                if labels
            )
            + (" To go by place, give .to_numpy()." if is_numbered else "")
        )
    return np.array([place[label] for label in wanted], dtype=np.intp)
