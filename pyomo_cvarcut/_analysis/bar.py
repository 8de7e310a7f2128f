"""A progress bar on standard error."""

import sys

WIDTH = 24


class Bar:
    """A context, at whose end the line is closed."""

    def __init__(self, is_wanted: bool) -> None:
        self._is_wanted, self._longest = is_wanted, 0

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._longest:
            print(file=sys.stderr)
        self._longest = 0

    def show(self, label: str, done: int, total: int) -> None:
        if self._is_wanted:
            line = f"{label} [{'#' * (WIDTH * done // total):{WIDTH}}] {done}/{total}"
            self._longest = max(self._longest, len(line))
            print(f"\r{line:{self._longest}}", end="", file=sys.stderr, flush=True)
