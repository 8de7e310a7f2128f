"""Which strategies a solve used, from the fields of the controller's log records."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def logged_strategies(only_started: bool = True) -> Iterator[list[str]]:
    """Gives a list of those that take over, or try to, within the context, in order."""
    names: list[str] = []

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if hasattr(record, "strategy") and (record.started or not only_started):
                names.append(record.strategy)

    logger, listener = logging.getLogger("pyomo_cvarcut"), Listener()
    logger.addHandler(listener)
    logger.setLevel(logging.DEBUG)
    try:
        yield names
    finally:
        logger.setLevel(logging.NOTSET)
        logger.removeHandler(listener)
