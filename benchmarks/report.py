"""Markdown tables, printed a row at a time, and the formats of their cells."""

from typing import Any

from benchmarks.measure import Measurement

_printed: list[dict[str, Any]] = []


class MarkdownTable:
    """Prints its heading with its first row, so a filtered-out table leaves nothing."""

    def __init__(self, title: str, note: str, *columns: str) -> None:
        self._title, self._note, self._columns = title, note, columns
        self._rows: list[dict[str, Any]] = []

    def row(self, *cells: object, **unprinted: object) -> None:
        """The data file gets the ``unprinted`` values too."""
        if not self._rows:
            head, rule = _line(*self._columns), _line(*["---"] * len(self._columns))
            print(f"\n### {self._title}\n\n{self._note}\n\n{head}\n{rule}")
            _printed.append(
                {"title": self._title, "note": self._note, "rows": self._rows}
            )
        print(_line(*cells), flush=True)
        self._rows.append(
            dict(zip(self._columns, map(str, cells), strict=True)) | unprinted
        )


def take_tables() -> list[dict[str, Any]]:
    """Those that were printed since the last call."""
    tables, _printed[:] = _printed[:], []
    return tables


def duration(run: Measurement) -> str:
    if run.status == "time cap":
        return f"> {seconds(run.seconds)}"
    if not run.finished:
        return run.status
    return seconds(run.seconds) + ("" if run.score else " (infeasible)")


def seconds(value: float) -> str:
    return f"{figure(value * 1e3)} ms" if abs(value) < 1 else f"{figure(value)} s"


def memory(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{size / 1e9:.2f} GB"


def ratio(top: Measurement, bottom: Measurement) -> str:
    """`top`'s time over `bottom`'s; a lower bound if `top` hit its cap."""
    if not bottom.finished or top.status not in ("finished", "time cap"):
        return "-"
    return f"{'' if top.finished else '> '}{figure(top.seconds / bottom.seconds)}x"


def verdict(is_met: bool) -> str:
    return "met" if is_met else "missed"


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def small(value: float | None) -> str:
    if value is None:
        return "-"
    return "0" if abs(value) < 1e-12 else f"{value:.0e}"


def count(run: Measurement, name: str) -> str:
    return f"{run.counts[name]:,}" if name in run.counts else "-"


def violation(run: Measurement) -> str:
    score = run.score
    return small(score and max(score.limit_violation, score.bound_violation))


def _line(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"
