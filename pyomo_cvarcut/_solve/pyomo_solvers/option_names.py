"""Refuses the options that a solver does not have, some of which it would ignore."""

import re
import subprocess
from collections.abc import Collection
from typing import Any

from pyomo_cvarcut._errors import InputError, some

#: What GLPK, CBC, SCIP and Gurobi say of such an option.
COMPLAINTS = re.compile(
    "Invalid option|No match for|Not a valid parameter name|Unknown parameter"
)


def ask_program(solver: Any, question: tuple[str, ...], names: Collection[str]) -> None:
    """Run the solver's program on each name, with arguments that solve nothing."""
    for name in names:
        program = getattr(solver, "executable", lambda: solver.config.executable)()
        answer = subprocess.run(
            [str(program), *(argument.format(name) for argument in question)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if COMPLAINTS.search(answer.stdout + answer.stderr):
            raise InputError(f"The solver does not know the option {name!r}.")


def blame_options(error: BaseException, names: Collection[str]) -> None:
    """Raise an ``InputError`` if the solver failed for one of these options."""
    if names and COMPLAINTS.search(str(error)):
        named = [name for name in names if repr(name) in str(error)] or names
        which = "the option" if len(named) == 1 else "one of the options"
        raise InputError(f"The solver does not know {which} {some(named)}.") from error
