"""Builds small loss tables, and spells out what was read from them."""

from itertools import pairwise

import pandas as pd


def annual(table):
    return table.aggregate().matrix.toarray().tolist()


def events(table):
    view = table.occurrence()
    return [view.matrix[a:b].toarray().tolist() for a, b in pairwise(view.starts)]


def frame(**columns):
    return pd.DataFrame({"year": 1, "contract": "A", "loss": 1.0} | columns)


def weighted(weights, periods=None):
    return frame(year=periods or range(1, len(weights) + 1), PeriodWeight=weights)
