"""Break-even prices, against the cost of forcing in a little of the position."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import dot, state, values
from pytest import approx

import pyomo_cvarcut as cc
from benchmarks.models.treaties import quoted

OFFERED, STEP = 4, 1e-4


def five_layers(placeholder=0.0, money=1.0):
    """Five layers, of which the last is on offer. The model has no limit yet."""
    rng = np.random.default_rng(1)
    gross = 8 * rng.pareto(1.5, (200, 1)) * rng.lognormal(0, 0.6, (200, 5))
    losses = money * np.clip(gross - [5, 10, 15, 25, 12], 0, 20)
    expected = losses.mean(axis=0)
    m = quoted(expected, [*(expected[:4] * [1.8, 2.4, 2.6, 1.3]), placeholder])
    m.x[OFFERED].fix(0)
    return m, losses, expected


def limited(m, losses, **keywords):
    given = {"positions": m.x, "losses": losses, "limit": 1.5 * losses.max()}
    m.tail = cc.CVaRConstraint(**given | keywords, return_period=20)


def in_the_offset(m, losses, expected):
    limited(m, losses, offset=-m.income)


def in_the_limit(m, losses, expected):
    limited(m, losses, limit=losses.max() + m.income / 2)


def in_the_positions(m, losses, expected):
    limited(
        m,
        losses / expected / 8 * [1, 1, 1, 0.5, 1],
        positions=[m.price[i] * m.x[i] for i in m.x],
        limit=8,
    )


def in_the_scenarios(m, losses, expected):
    rows = [dot(row, m.x) - m.income for row in losses]
    m.tail = cc.CVaRConstraint(losses=rows, return_period=20, limit=losses.max())


def in_a_constraint(m, losses, expected):
    limited(m, losses)
    m.rate = pyo.Constraint(expr=m.income >= 2.3 * dot(expected, m.x))


def in_a_ratio(m, losses, expected):
    limited(m, losses, offset=-m.income, limit=None)
    m.volume = pyo.Constraint(expr=sum(m.x[i] for i in range(OFFERED)) >= 2)
    m.gain.expr /= m.tail.body


def in_a_denominator(m, losses, expected):
    limited(m, losses)
    m.volume = pyo.Constraint(expr=sum(m.x[i] for i in range(OFFERED)) >= 1.2)
    m.gain.set_value(dot(expected, m.x) / m.income)
    m.gain.sense = pyo.minimize


def on_defined_lines(m, losses, expected):
    m.line = pyo.Var(range(5), bounds=(0, None))
    m.define = pyo.Constraint(range(5), rule=lambda m, i: m.line[i] == 100 * m.x[i])
    m.income = sum(m.price[i] / 100 * m.line[i] for i in m.x)
    in_the_offset(m, losses, expected)


def in_a_definition(m, losses, expected):
    m.written = pyo.Var(range(5))
    m.define = pyo.Constraint(
        range(5), rule=lambda m, i: m.written[i] == m.price[i] * m.x[i]
    )
    m.income = sum(m.written.values())
    in_the_offset(m, losses, expected)


def with_rows_for_bounds(m, losses, expected):
    on_defined_lines(m, losses, expected)
    m.x.setlb(None)
    m.floor = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] >= 0)


def in_a_kinked_cost(m, losses, expected):
    in_the_offset(m, losses, expected)
    m.gain.expr -= 0.1 * sum(abs(m.price[i] * m.x[i]) for i in m.x)


def in_a_weight_of_a_cost(m, losses, expected):
    in_the_offset(m, losses, expected)
    m.gain.expr -= 0.1 * sum(m.price[i] * abs(m.x[i]) for i in m.x)


def in_a_logarithm(m, losses, expected):
    limited(m, losses)
    m.gain.set_value(pyo.log(losses.max() + m.gain.expr))


def under_a_root(m, losses, expected):
    m.income = sum(pyo.sqrt(m.price[i] * 2 * expected[i]) * m.x[i] for i in m.x)
    in_the_offset(m, losses, expected)


FORMS = [
    *(in_the_offset, in_the_limit, in_the_positions, in_the_scenarios, in_a_constraint),
    *(in_a_ratio, in_a_denominator, on_defined_lines, in_a_kinked_cost),
    *(in_a_definition, with_rows_for_bounds),
    *(in_a_weight_of_a_cost, in_a_logarithm, under_a_root),
]


def gain_of_a_little(m, index, price, best):
    forced = m.clone()
    forced.price[index] = price
    forced.x[index].fix(STEP)
    return -m.gain.sense * (cc.solve(forced, tolerance=1e-9).objective - best)


@pytest.mark.parametrize("form", FORMS)
def test_a_little_more_pays_just_above_it(form):
    m, losses, expected = five_layers(placeholder=3.0)
    form(m, losses, expected)
    best, before = cc.solve(m, tolerance=1e-9).objective, (state(m), [*values(m.x)])
    prices = cc.break_even(m, m.x, m.price)
    assert (state(m), [*values(m.x)]) == before
    for i, share in m.x.extract_values().items():
        if share == 0:
            less, more = (
                gain_of_a_little(m, i, f * prices[i], best) for f in (0.995, 1.005)
            )
            assert less * more < 0
        elif share < 1:
            assert prices[i] == m.price[i].value


@pytest.mark.parametrize(
    "form", [in_a_definition, in_the_scenarios, in_a_ratio, under_a_root]
)
def test_it_depends_on_neither_the_placeholder_nor_the_money(form):
    found = []
    for placeholder, money in [(0.0, 1), (50.0, 1), (1e-9, 1e7)]:
        m, losses, expected = five_layers(placeholder, money)
        form(m, losses, expected)
        cc.solve(m)
        found.append(cc.break_even(m, m.x, m.price)[OFFERED] / money)
    assert found == approx([found[0]] * 3)


@pytest.mark.parametrize("form", [in_the_offset, in_a_logarithm])
def test_a_full_share_is_given_up_below_it(form):
    m, losses, expected = five_layers()
    form(m, losses, expected)
    cc.solve(m)
    full = int(np.argmax(values(m.x)))
    price = cc.break_even(m, m.x, m.price)[full]
    assert m.x[full].value == 1 and expected[full] < price < m.price[full].value


@pytest.mark.parametrize("form", [in_the_offset, on_defined_lines])
def test_a_switch_that_is_off_does_not_stop_its_own_treaty(form):
    m, losses, expected = five_layers()
    form(m, losses, expected)
    cc.solve(m)
    without = cc.break_even(m, m.x, m.price)[OFFERED]
    m.on = pyo.Var(domain=pyo.Binary)
    size = m.x[OFFERED] if form is in_the_offset else m.line[OFFERED]
    m.least, m.most = (
        pyo.Constraint(expr=size >= m.on / 9),
        pyo.Constraint(expr=size <= m.on),
    )
    for is_fixed in False, True:
        m.on.fixed = is_fixed
        cc.solve(m)
        assert cc.break_even(m, m.x, m.price)[OFFERED] == approx(without)


def test_a_rule_on_the_price_sets_it_and_a_ban_makes_it_infinite():
    m, losses, expected = five_layers()
    in_the_offset(m, losses, expected)
    m.rule = pyo.Constraint(expr=(m.price[OFFERED] - 40) * m.x[OFFERED] >= 0)
    cc.solve(m)
    assert cc.break_even(m, m.x, m.price)[OFFERED] == approx(40, rel=1e-4)
    m.rule.set_value(m.x[OFFERED] + m.x[3] <= 0)
    cc.solve(m)
    assert cc.break_even(m, m.x, m.price)[OFFERED] == np.inf
    assert np.isfinite(cc.hurdle_prices(m, m.x)["total"][OFFERED])


def test_a_price_to_pay_may_break_even_outside_its_domain():
    m, losses, expected = five_layers()
    limited(m, losses)
    m.gain.set_value(dot(3 * expected * [1, 1, 1, 1, 0], m.x) - m.income / 9)
    cc.solve(m)
    hurdle = cc.hurdle_prices(m, m.x)["total"][OFFERED]
    found = cc.break_even(m, m.x[OFFERED], m.price)
    assert hurdle > 0 and found.to_dict() == approx({OFFERED: -9 * hurdle})


def test_a_price_that_multiplies_nothing_has_none():
    m, losses, expected = five_layers()
    m.income = sum(m.price[i] * m.x[i] for i in range(1, 5)) + 9 * m.x[0]
    in_the_offset(m, losses, expected)
    cc.solve(m)
    assert cc.break_even(m, m.x, m.price).isna().tolist() == [True] + 4 * [False]


@pytest.mark.parametrize("members", [[3, OFFERED], [0, OFFERED]])
def test_a_norm_at_zero_gives_no_price_and_any_other_the_right_one(members):
    m, losses, _ = five_layers()
    norm = pyo.sqrt(sum(m.x[i] ** 2 for i in members))
    limited(m, losses, offset=norm - m.income)
    best = cc.solve(m, tolerance=1e-9).objective
    prices, hurdles = cc.break_even(m, m.x, m.price), cc.hurdle_prices(m, m.x)["total"]
    unknown = [] if m.x[members[0]].value > 1e-6 else members
    assert list(prices.index[prices.isna()]) == unknown == members * (3 in members)
    assert list(hurdles.index[hurdles.isna()]) == unknown
    if not unknown:
        gain = gain_of_a_little(m, OFFERED, prices[OFFERED], best)
        assert gain / STEP == approx(0, abs=1e-3 * prices[OFFERED])


def test_refusals():
    m, losses, expected = five_layers()
    in_the_offset(m, losses, expected)
    m.fixed = pyo.Param(range(5), initialize=1)
    m.short = pyo.Param(range(4), initialize=1, mutable=True)
    m.idle = pyo.Param(range(5), mutable=True)
    m.other = pyo.Var(bounds=(0, 1))

    def refused(text, prices):
        before = state(m)
        with pytest.raises(cc.InputError, match=text):
            cc.break_even(m, m.x, prices)
        assert state(m) == before

    refused("not been solved", m.price)
    cc.solve(m)
    refused("mutable=True", m.fixed)
    refused("mutable=True", dict.fromkeys(m.x, 1))
    refused("no price for 4", m.short)
    refused("multiplies no position", m.idle)
    refused("not a Param of this model", (other := m.clone()).price)
    other.gain.expr -= other.price[0] * other.other
    cc.solve(m := other)
    refused(r"price\[0\] multiplies other", m.price)
    m.gain.set_value(m.income - m.x[OFFERED] * m.other)
    cc.solve(m)
    refused("cannot vary", m.price)
    m.gain.set_value(m.income)
    m.curved = pyo.Constraint(expr=m.price[OFFERED] * m.x[OFFERED] ** 2 + m.x[0] <= 1)
    m.straight = pyo.Constraint(expr=m.x[1] <= 1)
    cc.solve(m)
    refused("another placeholder", m.price)
