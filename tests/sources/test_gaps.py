"""An error for missing cells says how many there are, and where."""

import numpy as np
import pandas as pd
import pytest
from models import allocations, held
from scipy import sparse
from sources.labelled import FRAMES, TABLES, pa, pl

from pyomo_cvarcut import InputError

FRAME = pd.DataFrame(1.0, [f"s{i:02}" for i in range(20)], ["old", "new", "newest"])
FRAME.iloc[[2, 3, 19], 1] = np.nan
FRAME.iloc[3:12, 2] = np.inf
CONTAINERS = FRAMES | TABLES
SUMMARY = r"in 11 of 20 rows, in the columns 'newest' \(9\), 'new' \(3\)\."


def refusal(losses, labels):
    with pytest.raises(InputError) as error:
        held(dict.fromkeys(labels, 1), losses=losses, confidence=0.5)
    return error


@pytest.mark.parametrize("name", CONTAINERS)
def test_rows_and_columns_are_counted(name):
    row = "'s02'" if name in FRAMES else "2"
    error = refusal(CONTAINERS[name](FRAME), FRAME)
    assert error.match(f"NaN in row {row}, column 'new'.*{SUMMARY}")


@pytest.mark.parametrize(
    "kind",
    [
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        lambda cells: pd.DataFrame(cells, dtype=object),
        lambda cells: pd.DataFrame(cells).convert_dtypes(),
    ],
)
def test_nulls_are_gaps(kind):
    cells = {"a": [1, None, None, 4], "b": [True, None, False, None], "c": [1.0] * 4}
    error = refusal(kind(cells), cells)
    assert error.match(r"row 1, column 'a'.*3 of 4 rows.* 'a' \(2\), 'b' \(2\)\.")


def test_sparse_matrix():
    error = refusal(sparse.csr_array(FRAME.to_numpy()), range(3))
    assert error.match(r"11 of 20 rows, in the columns 2 \(9\), 1 \(3\)")


def test_a_matrix_full_of_gaps_takes_little_memory_and_few_words():
    losses = np.full((40_000, 100), np.nan)
    with allocations() as used:
        error = refusal(losses, range(100))
    assert error.match(r"40,000 of 40,000 rows.* 9 \(40,000\) and 90 more")
    assert used.peak < 0.25 * losses.nbytes
