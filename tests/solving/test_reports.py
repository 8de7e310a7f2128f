"""What a solve reports: the result, its history, the table and the certificate."""

import numpy as np
import pytest
from models import METHODS, attempt, close, long_only, long_short

from pyomo_cvarcut import Status, solve

BOOK = long_only()


def test_status_is_a_string():
    assert [f"{status}" for status in Status] == [
        "optimal",
        "infeasible",
        "unbounded",
        "time_limit",
        "iteration_limit",
        "interrupted",
        "error",
        "locally_optimal",
    ]


@pytest.mark.parametrize("method", METHODS)
def test_result_and_history(method):
    m = BOOK.model()
    result = solve(m, method=method)
    assert (result.status, result.variables) == ("optimal", "optimal")
    assert result.bound == close(result.objective, 1e-9) == m.gain()
    assert result.certificate is None
    assert not any(x.stale for x in m.x.values())
    history = result.history
    assert history["iteration"].tolist() == list(range(1, result.iterations + 1))
    assert history["objective"].iloc[[0, -1]].tolist() == close(
        [BOOK.gain.max(), result.objective]
    )
    assert history["violation"].iloc[-1] <= 1e-6 < history["violation"].iloc[0]
    assert history["passes"].is_monotonic_increasing


def test_published_loop_reads_everything_and_adds_one_cut_a_round():
    m = long_only(30_000, 9, tail=0.01).model()
    result = solve(m, method="paper")
    assert result.history["cuts"].tolist() == list(range(result.iterations))
    assert len(m.risk.cuts) == result.iterations - 1
    assert result.passes == result.iterations
    assert (np.diff(result.history["objective"]) <= 1e-12).all()
    assert set(result.history["phase"]) == {"cuts"}


def test_default_needs_fewer_rounds_and_passes_than_the_published_loop():
    book = long_only(30_000, 10, tail=0.01)
    auto, paper = (solve(book.model(), method=method) for method in METHODS)
    assert auto.objective == close(paper.objective)
    assert auto.iterations < paper.iterations
    assert auto.passes < paper.passes / 4


def test_quiet_by_default(capfd, caplog):
    solve(long_short().model())
    attempt(BOOK.model(limit=0))
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_tee_prints_a_row_per_round_and_the_result(capsys):
    result = solve(BOOK.model(), tee=True)
    header, *rows = capsys.readouterr().out.splitlines()
    assert header.split() == list(result.history.columns)
    rounds, rest = rows[: result.iterations], rows[result.iterations :]
    assert [int(row.split()[0]) for row in rounds] == list(result.history["iteration"])
    assert {len(row) for row in rounds} == {len(header)}
    assert rest == str(result).splitlines()


def test_result_prints_briefly():
    result = solve(BOOK.model(), verify=True)
    lines = dict(line.split(":", 1) for line in str(result).splitlines())
    assert lines["status"].strip() == "optimal"
    assert float(lines["objective"]) == close(result.objective, 1e-8)
    assert "gap" in lines["certificate"] and len(lines) < 10
    assert "objective" not in str(attempt(BOOK.model(limit=0)))


@pytest.mark.parametrize("book", [BOOK, long_short(300)], ids=["long", "long-short"])
@pytest.mark.parametrize("sense", [1, -1])
def test_certificate_proves_the_optimum(book, sense):
    m = book.model()
    m.gain.set_value(-sense * m.gain.expr + 0.01)
    m.gain.sense = sense
    certificate = solve(m, verify=True).certificate
    assert certificate.bound == close(0.01 - sense * book.best())
    assert certificate.gap < 1e-7 and certificate.violation <= 1e-6


def test_certificate_reports_what_a_loose_tolerance_leaves():
    m = BOOK.model()
    certificate = solve(m, verify=True, tolerance=0.05, method="paper").certificate
    assert certificate.violation == close(m.risk.cvar() / BOOK.limit - 1, 1e-9)
    assert certificate.violation > 1e-4
    assert certificate.bound >= BOOK.best()


def test_certificate_does_not_take_the_solvers_word():
    options = {"dual_feasibility_tolerance": 10.0, "presolve": "off"}
    result = attempt(BOOK.model(), verify=True, solver_options=options)
    assert result.certificate.bound >= BOOK.best() * (1 - 1e-9)
