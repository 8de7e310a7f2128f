"""The benchmark families: one function of scenarios, instruments and seed each.

Rows are drawn in chunks, each from a random stream of its own. So there are no
large temporaries, every storage of a family holds the same matrix, and asking for
more scenarios leaves the instruments as they were.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from benchmarks.models.case import Array, FactoredMatrix, PortfolioCase

CHUNK_ROWS = 2_000
PAPER_FACTORS = 100
MARKET_FACTORS = 5
ZONES = 40


def paper(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """Hofmann's case study: random mixtures of 100 lognormal factors."""
    loadings = _paper_loadings(instruments, seed)
    losses = _stack(
        lambda rng, rows: _paper_factors(rng, rows) @ loadings,
        (scenarios, instruments),
        seed,
    )
    return _paper_case(losses, -losses.mean(axis=0))


def paper_factors(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """`paper`, stored as its factors and loadings."""
    loadings = _paper_loadings(instruments, seed)
    factors = _stack(_paper_factors, (scenarios, PAPER_FACTORS), seed)
    return _paper_case(
        FactoredMatrix(factors, loadings), -factors.mean(axis=0) @ loadings
    )


def paper_lazy(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """`paper`, as a Dask array whose dense chunks are generated anew at each read."""
    import dask.array as da

    case = paper_factors(scenarios, instruments, seed)
    loadings = case.losses.loadings
    heights = tuple(rows.stop - rows.start for _, rows in _chunks(scenarios, seed))

    def chunk(block_id: tuple[int, int]) -> Array:
        index = block_id[0]
        return _paper_factors(_chunk_stream(seed, index), heights[index]) @ loadings

    losses = da.map_blocks(
        chunk, chunks=(heights, (instruments,)), dtype=float, meta=np.empty((0, 0))
    )
    return replace(case, losses=losses)


def long_only(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """Heavy-tailed daily returns, fully invested with no short positions."""
    return _market_case(scenarios, instruments, seed, 0.0, 1.0, risk_share=0.8)


def long_short(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """The same returns, with many positions strictly between their bounds."""
    return _market_case(scenarios, instruments, seed, -0.1, 0.1, risk_share=0.5)


def least_cvar(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """`long_only`, minimising the risk."""
    return replace(long_only(scenarios, instruments, seed), limit=None)


def few_names(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """`long_only` with at most six names."""
    return replace(long_only(scenarios, instruments, seed), max_names=6)


def catastrophe(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """Reinsurance layers on 40 zones; about 1% of cells are non-zero. Stored dense."""
    case = catastrophe_sparse(scenarios, instruments, seed)
    losses = np.empty(case.losses.shape)
    case.losses.toarray(out=losses)  # writes every page, so none is mapped on the clock
    return replace(case, losses=losses)


def catastrophe_sparse(scenarios: int, instruments: int, seed: int) -> PortfolioCase:
    """`catastrophe`, stored as CSR."""
    terms = np.random.default_rng(seed)
    zone = terms.integers(ZONES, size=instruments)
    attachment = terms.uniform(2, 10, instruments)
    width = terms.uniform(3, 20, instruments)
    loading = terms.uniform(1.1, 2.5, instruments)

    def layers(rng: np.random.Generator, years: int) -> sparse.csr_array:
        hit = rng.random((years, ZONES)) < 0.1
        severity = rng.pareto(1.5, (years, ZONES))
        year, contract = np.divmod(np.flatnonzero(hit.take(zone, axis=1)), instruments)
        damage = severity[year, zone[contract]] * rng.lognormal(0, 0.6, len(year))
        paid = 1e6 * np.clip(damage - attachment[contract], 0, width[contract])
        cells = np.array([year, contract], dtype=np.int32)[:, paid > 0]
        return sparse.csr_array((paid[paid > 0], cells), shape=(years, instruments))

    losses = sparse.vstack(
        [layers(rng, rows.stop - rows.start) for rng, rows in _chunks(scenarios, seed)],
        format="csr",
    )
    expected = np.ones(scenarios) @ losses / scenarios
    premium = loading * expected
    case = PortfolioCase(
        losses, premium - expected, 100, None, 0.0, 2.0, premium=premium
    )
    return replace(case, limit=case.risk(np.ones(instruments)))


def _paper_loadings(instruments: int, seed: int) -> Array:
    return np.random.default_rng(seed).random((PAPER_FACTORS, instruments))


def _paper_factors(rng: np.random.Generator, rows: int) -> Array:
    """The paper's F, negated because a PortfolioCase holds losses."""
    return rng.lognormal(size=(rows, PAPER_FACTORS)) - 2


def _paper_case(losses: Array | FactoredMatrix, profit: Array) -> PortfolioCase:
    case = PortfolioCase(losses, profit, 100, None, 0.5, 1.5)
    return replace(case, limit=case.risk(np.ones(case.instruments)))


def _market_case(
    scenarios: int,
    instruments: int,
    seed: int,
    lower: float,
    upper: float,
    risk_share: float,
) -> PortfolioCase:
    terms = np.random.default_rng(seed)
    loadings = terms.normal(0, 0.4, (MARKET_FACTORS, instruments))
    loadings[0] = terms.uniform(0.5, 1.5, instruments)
    volatility = terms.uniform(0.005, 0.02, instruments)
    drift = terms.uniform(0, 0.001, instruments)

    def daily_losses(rng: np.random.Generator, days: int) -> Array:
        common = 0.01 * rng.standard_t(4, (days, MARKET_FACTORS)) @ loadings
        return -(common + volatility * rng.standard_t(4, (days, instruments)) + drift)

    losses = _stack(daily_losses, (scenarios, instruments), seed)
    case = PortfolioCase(
        losses, -losses.mean(axis=0), 20, None, lower, upper, budget=1.0
    )
    equal_weights = np.full(instruments, 1 / instruments)
    return replace(case, limit=risk_share * case.risk(equal_weights))


def _stack(
    draw: Callable[[np.random.Generator, int], Array], shape: tuple[int, int], seed: int
) -> Array:
    matrix = np.empty(shape)
    for rng, rows in _chunks(shape[0], seed):
        matrix[rows] = draw(rng, rows.stop - rows.start)
    return matrix


def _chunks(scenarios: int, seed: int) -> Iterator[tuple[np.random.Generator, slice]]:
    for index, start in enumerate(range(0, scenarios, CHUNK_ROWS)):
        stop = min(start + CHUNK_ROWS, scenarios)
        yield _chunk_stream(seed, index), slice(start, stop)


def _chunk_stream(seed: int, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
