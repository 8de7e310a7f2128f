"""Whatever stands beside a limit on value-at-risk, a solve claims only what is so."""

from dataclasses import replace

from agreement import assert_claims_hold, seeded
from hypothesis import given
from hypothesis import strategies as st
from recipes import Instance, recipes


def with_quantile(recipe):
    """In place of the first block. The oracle enumerates, so it takes no curves."""
    first, *others = recipe.blocks
    others = [
        replace(block, kind="cvar") if block.kind == "evar" else block
        for block in others
    ]
    return replace(
        recipe,
        blocks=(replace(first, kind="var").fitted(), *others),
        rule=recipe.rule.replace("tracking", "none"),
    )


@seeded(12)
@given(recipes, st.booleans())
def test_points_are_feasible_and_proofs_are_right(recipe, with_binaries):
    assert_claims_hold(Instance(with_quantile(recipe)), with_binaries)
