"""Matching labelled data by label."""

from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._errors import InputError, some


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


def check_unique(labels: Iterable[Hashable], name: str) -> None:
    """Refuse labels that repeat."""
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
        raise InputError(
            f"The labels of the {wanted_name} and of the {given_name} differ."
            + "".join(
                f" Only in the {name}: {some(labels)}."
                for name, labels in differences.items()
                if labels
            )
        )
    return np.array([place[label] for label in wanted], dtype=np.intp)
