"""The same numbers give the same answer in every container."""

import pickle

import numpy as np
import pandas as pd
import pytest
from models import METHODS, Book, allocations, close, held, long_only, values
from scipy import sparse

from pyomo_cvarcut import FactorScenarios, InputError, solve

START = long_only()
#: Whole numbers, which every type holds exactly.
BOOK = Book((START.profits * 500).round(), START.gain, 500 * START.limit)
BEST = BOOK.best()


def with_duplicates(matrix):
    half = sparse.csr_array(matrix / 2)
    parts = (half.data.repeat(2), half.indices.repeat(2), 2 * half.indptr)
    return sparse.csr_array(parts, matrix.shape)


CONTAINERS = {
    "lists": np.ndarray.tolist,
    "int16": lambda a: a.astype("i2"),
    "float16": lambda a: a.astype("f2"),
    "float32": lambda a: a.astype("f4"),
    "big-endian": lambda a: a.astype(">f8"),
    "objects": lambda a: a.astype(object),
    "Fortran float32": lambda a: np.asfortranarray(a, "f4"),
    "masked": np.ma.masked_invalid,
    "DataFrame": pd.DataFrame,
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "mixed types": lambda a: pd.DataFrame(a).astype({0: "i4", 1: "f4", 2: "Float64"}),
    "sparse DataFrame": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0)),
    "sparse around one": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 1)),
    "csr": sparse.csr_array,
    "csr with duplicates": with_duplicates,
    "csc matrix": sparse.csc_matrix,
    "coo int": lambda a: sparse.coo_array(a.astype(int)),
    "lil": sparse.lil_array,
    "dok": sparse.dok_array,
    "bsr": sparse.bsr_array,
    "factors": lambda a: FactorScenarios(a / 2, 2 * np.eye(6)),
    "sparse factors": lambda a: FactorScenarios(sparse.csr_array(a), sparse.eye(6)),
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_same_answer(container):
    m = BOOK.model(profits=container(BOOK.profits))
    result = solve(m, verify=True)
    assert result.objective == close(BEST) == result.certificate.bound
    risk = close(BOOK.risk().value(values(m.x)), 1e-12)
    assert m.risk.contributions().sum() == risk
    assert pickle.loads(pickle.dumps(m)).risk.cvar() == risk


def test_unsigned_profits_do_not_wrap_around():
    m = held([1], profits=np.array([[200], [3]], "u1"), confidence=0.5)
    assert m.risk.cvar() == m.risk.contributions().sum() == -3


@pytest.fixture(scope="module")
def large():
    book = long_only(40_000, 60, tail=0.005)
    book.profits = book.profits.astype("f4").astype("f8")
    book.limit *= 4
    return book, solve(book.model()).objective


def test_float32_is_summed_in_full_precision_without_a_copy(large):
    book, best = large
    narrow = book.profits.astype("f4")
    with allocations() as used:
        m = book.model(profits=narrow)
        assert solve(m).objective == close(best)
    assert m.risk.cvar() == close(book.risk().value(values(m.x)), 1e-12)
    assert used.peak < 0.5 * book.profits.nbytes


@pytest.mark.parametrize("kind", ["f8", "f4"])
def test_memory_map_stays_on_disk(large, kind, tmp_path):
    book, best = large
    np.save(tmp_path / "profits.npy", book.profits.astype(kind))
    with allocations() as used:
        m = book.model(profits=np.load(tmp_path / "profits.npy", mmap_mode="r"))
        assert solve(m.clone()).objective == close(best)
    assert used.peak < 0.5 * book.profits.nbytes


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array])
def test_sparse_matrix_is_never_made_dense_or_changed(kind):
    rng, shape = np.random.default_rng(0), (60_000, 100)
    places = [rng.integers(0, size, 6000) for size in shape]
    profits = kind((-rng.pareto(3, 6000), places), shape)
    book = Book(profits, rng.uniform(1, 1.2, 100), 0.002, tail=0.01)
    book.limit = book.risk().value(np.full(100, 0.01))
    book.lower, book.upper = 0.005, 0.015
    before = profits.copy()
    with allocations() as used:
        m = book.model()
        result = solve(m, verify=True)
    assert result.certificate.gap < 1e-6 and book.is_feasible(m)
    assert used.peak < 0.25 * 8 * np.prod(shape)
    assert (profits != before).nnz == 0


@pytest.mark.parametrize("method", METHODS)
def test_factors_are_never_multiplied_out(method):
    rng = np.random.default_rng(0)
    factors = 2 - rng.lognormal(size=(50_000, 3))
    loadings = rng.random((3, 600))
    book = Book(None, factors.mean(axis=0) @ loadings, 0, 0.5 / 600, 1.5 / 600, 0.01)
    exposure = Book(factors, book.gain, 0, tail=0.01).risk()
    book.limit = exposure.value(loadings.mean(axis=1))
    with allocations() as used:
        m = book.model(profits=FactorScenarios(factors, loadings))
        result = solve(m, method=method, verify=True)
    assert exposure.value(loadings @ values(m.x)) == close(book.limit)
    assert result.certificate.gap < 1e-6
    assert used.peak < 0.1 * 8 * 50_000 * 600


def test_factors_are_matched_by_label():
    factors = pd.DataFrame({"wind": [1, 0], "quake": [0, 10]}, ["y1", "y2"])
    loadings = pd.DataFrame({"B": [1, 2], "A": [3, 4]}, ["quake", "wind"])
    matrix = FactorScenarios(factors, loadings)
    m = held({"A": 1, "B": 0}, losses=matrix, spectrum=[1])
    assert m.risk.scenario_losses().to_dict() == {"y1": 4, "y2": 30}
    assert matrix.shape == (2, 2) and "2 scenarios" in repr(matrix)


@pytest.mark.parametrize(
    "factors, loadings, message",
    [
        (np.ones((5, 2)), np.ones((3, 2)), r"\(5, 2\).*\(3, 2\)"),
        ([[1, np.nan]], np.ones((2, 2)), "factors has NaN in row 0, column 1"),
        ([[1, 1]], [[1], [np.inf]], "loadings has inf in row 1, column 0"),
        (pd.DataFrame({"a": [1]}), pd.DataFrame([[1]], ["b"]), "'a'.*'b'"),
    ],
)
def test_bad_factors(factors, loadings, message):
    with pytest.raises(InputError, match=message):
        FactorScenarios(factors, loadings)


def test_less_working_memory_means_more_passes():
    book = long_only(30_000, 10, tail=0.01)
    tail_bytes = 300 * 10 * 8
    ample, tight, none = (
        solve(book.model(), working_memory=memory)
        for memory in (np.inf, 1.1 * tail_bytes, 0)
    )
    assert tight.objective == close(ample.objective) == none.objective
    assert ample.passes < tight.passes and ample.passes < none.passes
