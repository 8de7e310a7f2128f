"""A block's definition with some of its data replaced or edited, and the rest kept."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._blocks.arguments.by_index import open_matrix, unsliced
from pyomo_cvarcut._blocks.arguments.defining import bare, with_measure, with_numbers
from pyomo_cvarcut._blocks.arguments.definition import Definition
from pyomo_cvarcut._blocks.arguments.positions import Expressions, OpenMatrix
from pyomo_cvarcut._blocks.arguments.universe import departed, is_zero
from pyomo_cvarcut._blocks.arguments.watch import is_same, negated
from pyomo_cvarcut._data.alignment import are_in_one_order
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.loss_view import LossView
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._risk.probabilities import is_uniform


def replaced(old: Definition, keywords: dict[str, Any]) -> Definition:
    """The keywords are those of ``set_scenarios``."""
    keywords = {name: unsliced(given) for name, given in keywords.items()}
    if keywords["profits"] is not None and keywords["losses"] is not None:
        raise InputError("Give at most one of profits and losses.")
    scenarios = _scenarios_in(keywords)
    if old.table is None and len(getattr(scenarios, "shape", ())) > 1:
        raise InputError(
            "it has no positions, so give an expression for each scenario."
        )
    kept = [n for n, v in old.numbers.items() if v is not None and keywords[n] is None]
    if scenarios is None:
        new = _with_current_matrix(old)
        _check_rows(old, new, kept)
    else:
        new = _on_matrix(old, keywords, open_matrix)
        _check_column_order(old, new)
        if keywords["probabilities"] is None:
            _check_own_weights(old, scenarios)
    given = {name for name, item in keywords.items() if item is not None}
    given |= set() if scenarios is None else {"profits", "losses"}
    entries = {name: entry for name, entry in old.entries.items() if name not in given}
    shift = old.shift if keywords["offset"] is None else 0.0
    new = replace(new, shift=shift, entries=entries)
    try:
        return _with_kept_numbers(old, new, keywords, kept)
    except InputError as error:
        names = " and ".join(name for name in kept if name in str(error))
        if not names:
            raise
        raise InputError(
            f"Give {names} too: what the block has no longer fits. {error}"
        ) from None


def on_other_scenarios(old: Definition, keywords: dict[str, Any]) -> Definition:
    """The same positions and measure. Nothing that goes by scenario is kept."""
    if old.table is None:
        raise InputError("Other scenarios need a block with positions and a matrix.")
    if keywords["offset"] is None and old.numbers["offset"] is not None:
        raise InputError(
            "This block has an offset per scenario, so the new scenarios need an "
            "offset too. Give offset=0 for none."
        )
    for name in old.measure.by_scenario:
        if keywords[name] is None and old.numbers[name] is not None:
            raise InputError(
                f"This block has {name}, so give {name} for the new scenarios."
            )
    old = _with_current_measure(old)
    measure = old.measure.for_other_scenarios(
        old.scenario_count, **old.measure_numbers()
    )
    new = _on_matrix(replace(old, measure=measure), keywords, open_matrix)
    _check_column_order(old, new)
    if keywords["probabilities"] is None:
        _check_equally_likely(old, _scenarios_in(keywords))
    shift = old.shift if keywords["offset"] is None else 0.0
    return with_numbers(replace(new, shift=shift), keywords)


def followed(old: Definition) -> Definition:
    """The same, or another if anything that the user gave has been edited."""
    for name, (by_index, index, entry) in old.entries.items():
        if not is_same(by_index.get(index), entry):
            is_data = name in ("profits", "losses", *old.numbers)
            raise InputError(
                f"its entry in the dict of {name} was replaced. "
                + ("Call set_scenarios()." if is_data else "Build the block again.")
                + " Or give the block a mutable Param, or a copy of the dict."
            )
    try:
        new = _with_current_matrix(_with_current_measure(old))
        if new is old and not any(map(old.is_edited, old.numbers)):
            return old
        kept = [name for name, given in old.numbers.items() if given is not None]
        _check_rows(old, new, kept)
        new = replace(new, shift=old.shift, entries=old.entries)
        return _with_kept_numbers(old, new, dict.fromkeys(old.numbers), kept)
    except InputError as error:
        raise InputError(
            f"its scenarios or positions were edited in a way that it cannot follow. "
            f"{error} Give it the data again with set_scenarios()."
        ) from None


def _check_rows(old: Definition, new: Definition, kept: list[str]) -> None:
    """Rows that were edited need numbers that were edited too, or are Params."""
    now = new.scenario_labels
    if now is None or now is old.scenario_labels or now.equals(old.scenario_labels):
        return
    if stale := [n for n in kept if n in old.watches and not old.is_edited(n)]:
        raise InputError(f"Its rows are not those of the {' and '.join(stale)}.")


def _check_column_order(old: Definition, new: Definition) -> None:
    """Columns without labels follow the last frame, which may have been reordered."""
    if old.table is None or old.table.container is None or new.table is None:
        return
    if new.table.columns is not None:
        return
    first, now = old.table.columns, old.table.container.columns()
    if first is None or now is None or now is first:
        return
    if not are_in_one_order(first, now):
        raise InputError(
            "The columns of the block's last matrix were reordered, and the new one "
            "has no labels to say which order it has. Give a DataFrame."
        )


def _scenarios_in(keywords: dict[str, Any]) -> Any:
    return keywords["losses" if keywords["profits"] is None else "profits"]


def _on_matrix(
    old: Definition, keywords: dict[str, Any], open_matrix: OpenMatrix
) -> Definition:
    """With the positions as they are now, and no numbers by scenario yet."""
    positions, earlier = (None, None) if old.table is None else old.current_positions()
    inherited = {"positions": positions, "limit": old.limit, "function": old.formula}
    new = bare(keywords | inherited, old.measure, open_matrix, earlier)
    of_measure = {
        name: w for name, w in old.watches.items() if name in old.measure.given
    }
    were_read = old.table is not None and not isinstance(positions, Expressions)
    left = departed([*old.terms, *old.departed]) if were_read else old.departed
    return replace(new, watches=of_measure | new.watches, departed=left)


def _with_current_matrix(old: Definition) -> Definition:
    table, keywords = old.table, {"profits": None, "losses": None}
    name = "profits" if old.sign < 0 else "losses"
    if table is None:
        if not old.are_terms_edited():
            return old
        return _on_matrix(old, keywords | {name: old.current_terms()}, open_matrix)
    is_matched = not old.are_terms_edited() and all(
        map(is_zero, old.without_column.values())
    )
    if is_matched and (now := table.with_columns(table.columns)) is table:
        return old
    if is_matched and now.source.shape[1] == len(old.terms):
        return replace(old, table=now)

    def open_again(data: Any, name: str, labels: pd.Index | None) -> LabelledScenarios:
        return table.with_columns(labels)

    return _on_matrix(old, keywords | {name: table}, open_again)


def _with_current_measure(old: Definition) -> Definition:
    given = old.measure.given
    edited = {name: old.watches[name].given for name in given if old.is_edited(name)}
    return with_measure(old, edited) if edited else old


def _with_kept_numbers(
    old: Definition, new: Definition, keywords: dict[str, Any], kept: list[str]
) -> Definition:
    """Those that are ``kept`` are read again from the containers that they came in."""
    watches, numbers = {}, {}
    for name in kept:
        # It stays the same loss.
        flips = name in ("offset", *old.measure.signed) and new.sign != old.sign
        if (watch := old.watches.get(name)) is None:
            numbers[name] = negated(old.numbers[name]) if flips else old.numbers[name]
        else:
            watches[name] = watch.read_again(flips)
            numbers[name] = watches[name].current()
    new = with_numbers(new, keywords | numbers)
    return replace(new, watches=new.watches | watches)


def _is_weighted(definition: Definition) -> bool:
    """Whether it has probabilities that are not all equal."""
    table = definition.table
    if definition.numbers["probabilities"] is None:
        return table is not None and table.probabilities is not None
    if definition.is_edited("probabilities"):
        return True
    chances = definition.snapshot().risk.probabilities
    return not is_uniform(chances) and bool(np.ptp(chances) > 1e-9 * chances.max())


def _check_equally_likely(old: Definition, scenarios: Any) -> None:
    """For other scenarios that were given without probabilities."""
    # A table says how likely its years are, unless the user has overruled that before.
    has_own = isinstance(scenarios, LossView) and (
        scenarios.probabilities is not None or old.numbers["probabilities"] is None
    )
    if not has_own and _is_weighted(old):
        raise InputError(
            "This block's scenarios are not equally likely, so give probabilities for "
            "the new ones too, even if those are equal."
        )


def _check_own_weights(old: Definition, scenarios: Any) -> None:
    """A loss table's weights are neither dropped nor overruled unasked."""
    is_table = isinstance(scenarios, LossView)
    were_given = old.numbers["probabilities"] is not None
    if were_given and is_table and scenarios.probabilities is not None:
        raise InputError(
            "The block was given probabilities, and the new loss table has weights of "
            "its own. Say which count, as with probabilities=view.probabilities."
        )
    if not were_given and not is_table and _is_weighted(old):
        raise InputError(
            "The block has the weights of its loss table, so give probabilities for "
            "the new scenarios, even if those are equal."
        )
