"""The error for bad input, and helpers that spot it and word errors and warnings."""

import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable
from numbers import Real
from types import FrameType, ModuleType
from typing import Any

import numpy as np

#: A message gives no more characters of one label or cell.
LONGEST_SHOWN = 200
NO_KERNEL = (
    "pyomo.kernel is not supported. Write the model with the components of "
    "pyomo.environ, such as ConcreteModel and Var."
)


class InputError(ValueError):
    """The data, an argument or the model cannot be used. The message says why.

    Examples
    --------
    >>> from pyomo_cvarcut import InputError, cvar
    >>> try:
    ...     cvar([1, 2], confidence=0.5, probabilities=[0.5, 0.6])
    ... except InputError as error:
    ...     print(error)
    probabilities sum to 1.1; expected a sum of 1.
    """


def show(label: object) -> str:
    """A label as the user would type it: ``3``, not ``np.int64(3)``."""
    text = repr(_plain(label))
    return text if len(text) <= LONGEST_SHOWN else f"{text[:LONGEST_SHOWN]}..."


def _plain(label: object) -> object:
    if type(label) is tuple:
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.generic) else label


def some(
    labels: Iterable[object], most: int = 6, show: Callable[[object], str] = show
) -> str:
    """The first few labels, and how many more there are."""
    labels = list(labels)
    shown = ", ".join(map(show, labels[:most]))
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"


def is_real(given: object) -> bool:
    """Whether this is one real number that fits in a float. NaN and infinity do."""
    if isinstance(given, bool | np.timedelta64) or not isinstance(given, Real):
        return False
    return not isinstance(given, int) or abs(given) <= sys.float_info.max


def takes_arguments(function: Any, count: int) -> bool:
    """False only if its signature shows that it cannot be called with so many."""
    try:
        inspect.signature(function).bind(*range(count))
    except ValueError:  # Some built-in functions have no signature.
        return True
    except TypeError:
        return False
    return True


def warn(message: str) -> None:
    """Issue a UserWarning at the first caller outside this package and Pyomo."""
    frame, level = sys._getframe(), 1
    while frame.f_back and _package_of(frame) in ("pyomo", __package__):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install it with "
            f'pip install ".[{extra}]" in a checkout, or, where the package is '
            f'already installed, pip install "pyomo_cvarcut[{extra}]".'
        ) from error
