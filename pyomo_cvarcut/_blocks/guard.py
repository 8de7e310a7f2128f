"""Keeps a plain solver or file writer from ignoring a limit on risk.

Pyomo's solvers pass over a block they do not know, so they would solve the model
without its limit and call that optimal. But all of them read every active constraint,
and reading this one raises an error that says what to do.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core.base.constraint import ScalarConstraint
from pyomo.environ import Constraint

from pyomo_cvarcut._errors import InputError


class CheckedConstraint(ScalarConstraint):
    """A constraint that may raise an error when a solver or a writer reads it."""

    @property
    def expr(self) -> Any:
        self._check()
        return super().expr

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> Any:
        self._check()
        return super().to_bounded_expression(evaluate_bounds)

    def _check(self) -> None:
        raise NotImplementedError


class Guard(CheckedConstraint):
    """An always-true constraint that cannot be read while it is active."""

    def __init__(self) -> None:
        super().__init__()
        self._is_suspended = self._is_rearmed_copy = False

    def construct(self, data: Any = None) -> None:
        """Without a rule, since Pyomo can make a template only of its own classes."""
        if not self._constructed:
            super().construct(data)
            self.set_value(Constraint.Feasible)

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        # No context will end for a clone or pickle that was made inside one.
        self._is_rearmed_copy = self._is_suspended
        if self._is_suspended:
            self._active, self._is_suspended = True, False

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Deactivate within the context."""
        if not self.active:
            yield
            return
        self.deactivate()
        self._is_suspended = True
        try:
            yield
        finally:
            self._is_suspended = False
            self.activate()

    def _pprint(self) -> Any:
        return (
            [("Guard of a CVaR limit", "on" if self.active else "off")],
            None,
            None,
            None,
        )

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        self.pprint(ostream=ostream or sys.stdout, prefix=prefix)

    def _check(self) -> None:
        if not is_active(self):
            return
        block = self.parent_block()
        refuse_disjunct(block)
        raise InputError(
            f"The {_kind(block)} {block.name} is enforced only by cvarcut; this "
            "solver, writer or tool would ignore its limit. Solve with "
            'pyomo_cvarcut.solve(model) or SolverFactory("cvarcut"). For another '
            "solver, a file, or a tool that copies or rewrites the model, first apply "
            'TransformationFactory("cvarcut.reformulate"). '
            + (
                "This model is a copy made inside relaxed(), which does not extend to "
                "copies: clone first, and relax the clone."
                if self._is_rearmed_copy
                else "For diagnostic tools or a loop of your own, work inside "
                + _how_to_relax(block.model())
            )
        )


def _unchecked(name: str) -> property:
    def read(row: "ReformulatedLimit") -> Any:
        was, row._is_as_built = row._is_as_built, False
        try:
            return getattr(super(ReformulatedLimit, row), name)
        finally:
            row._is_as_built = was

    return property(read)


class ReformulatedLimit(CheckedConstraint):
    """The limit in a reformulation. No solver can read it once that is out of date."""

    _is_as_built = False

    def hold(self, relation: Any) -> None:
        self.set_value(relation)
        self._is_as_built = True

    def set_value(self, expr: Any) -> None:
        """A tool that rewrites the row, as scaling does, rewrites the bounds too."""
        super().set_value(expr)
        if self._is_as_built:
            self.parent_block().parent_block()._state.forget_ranges()

    # Printing and scaling read only these, and are let through.
    body, lower, upper, equality = map(
        _unchecked, ("body", "lower", "upper", "equality")
    )

    def _check(self) -> None:
        rows = self.parent_block() if self._is_as_built and is_active(self) else None
        if rows is not None and (block := rows.parent_block()) is not None:
            block._state.check_reformulation()


def _kind(block: Any) -> str:
    return str(block.parent_component()._kind)


def _how_to_relax(model: Any) -> str:
    guards = (c for c in model.component_objects(Constraint) if isinstance(c, Guard))
    names = [
        guard.parent_block().name for guard in guards if is_active(guard.parent_block())
    ]
    if len(names) > 4:
        return "the relaxed() of every block, as with contextlib.ExitStack."
    return "'with " + ", ".join(f"model.{name}.relaxed()" for name in names) + ":'."


def is_active(component: Any) -> bool:
    """Whether the component and all the blocks around it are active."""
    return component is None or (
        component.active and is_active(component.parent_block())
    )


def refuse_disjunct(block: Any) -> None:
    """Refuse a block that holds only when a Disjunct does."""
    parent = block.parent_block()
    while parent is not None:
        # A transformed Disjunct has the ctype Block, but keeps its class.
        if hasattr(parent, "indicator_var") and hasattr(parent, "binary_indicator_var"):
            raise InputError(
                f"The {_kind(block)} {block.name} is inside the Disjunct "
                f"{parent.name}, which cvarcut does not support. Put the block "
                "outside, give it a Var as its limit, and bound that Var inside the "
                "Disjunct."
            )
        parent = parent.parent_block()
