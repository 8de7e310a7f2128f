"""The number of years, and their weights."""

import numpy as np
import pandas as pd
import pytest
from loss_rows import frame, weighted
from numpy.testing import assert_allclose

from pyomo_cvarcut import InputError, read_loss_table


@pytest.mark.parametrize(
    ("weights", "years"),
    [
        ([0.001], 1000),
        ([0.333333], 3),
        ([1 / 30000], 30000),
        (np.float32([1 / 30000]), 30000),
        ([0.25, 0.75], 2),
    ],
)
def test_years_follow_from_weights_that_leave_no_doubt(weights, years):
    assert len(read_loss_table(weighted(weights)).aggregate().index) == years


@pytest.mark.parametrize(
    ("weights", "years"),
    [([0.0001], 10000), ([0.000033], 30000), ([0.0], 2_500_000), ([0.1, 0.2], 5)],
)
def test_years_are_asked_for_if_the_weights_leave_doubt(weights, years):
    with pytest.raises(InputError, match="Give years="):
        read_loss_table(weighted(weights))
    view = read_loss_table(weighted(weights), years=years).aggregate()
    assert len(view.index) == years
    assert (view.probabilities is None) == (len(weights) == 1)


def test_absent_years_share_the_remaining_probability():
    rows = weighted([0.5, 0.1], periods=[1, 3]).assign(SampleId=[1, 2])
    table = read_loss_table(rows, years=4, samples=2)
    expected = np.repeat([0.5, 0.2, 0.1, 0.2], 2) / 2
    assert_allclose(table.aggregate().probabilities, expected)
    assert table.expected_losses()["A"] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("weights", "years", "probabilities", "message"),
    [
        ([0.75, 0.5], 2, [0.6, 0.4], "sum to 1.25.*100 is 125 here"),
        ([3, 0, 1], 3, [0.75, 0, 0.25], "divided by their sum"),
        ([1, 1], 5, None, "all 5 years are taken as equally likely"),
    ],
)
def test_relative_weights_are_never_scaled_in_silence(
    weights, years, probabilities, message
):
    with pytest.warns(UserWarning, match=message) as caught:
        view = read_loss_table(weighted(weights), years=years).aggregate()
    assert view.probabilities == (probabilities and pytest.approx(probabilities))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("weights", "years", "message"),
    [
        ([0.1, 0.2, 0.3], 3, "sum to 0.6, though they are all of years=3"),
        ([0.25, 0.25], 2, "fits 4 years, but contradicts years=2"),
        ([0.001, 0.001], 10_000, "fits 1,000 years, but contradicts years=10000"),
        ([2, 2], 5, "contradicts years=5"),
        ([2, 1, 1], 100, "leaves nothing for the other 97"),
        ([0.25, 0.75], 3, "leaves nothing for the other 1"),
        (np.float32(np.linspace(0.5, 1.4, 200_000) / 200_000), 200_000, "sum to 0.95"),
        (np.round(np.linspace(0.5, 1.4, 200_000) / 200_000, 6), 200_000, "sum to 0.9"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_weights_that_contradict_years_are_refused(weights, years, message):
    with pytest.raises(InputError, match=f"'PeriodWeight'.*{message}"):
        read_loss_table(weighted(weights), years=years)


@pytest.mark.parametrize(
    ("numbers", "years"),
    [
        (range(20, 100_001, 20), 10_000),
        ([1, 5000], 10),
        ([3, 8, 9], 3),  # The count of those with a loss.
        ([7, 12], 10),
        ([0, 10], 10),
        ([1990, 2020], 20),
    ],
)
def test_year_numbers_that_contradict_years_are_refused(numbers, years):
    with pytest.raises(InputError, match=f"contradicts years={years}"):
        read_loss_table(frame(year=numbers), years=years)


def test_some_of_the_years_can_be_selected():
    rows = frame(year=range(2, 11), loss=range(2, 11))
    table = read_loss_table(rows, years=5, where={"year": range(1, 11, 2)})
    assert table.expected_losses()["A"] == 4.8


def test_a_year_of_account_is_not_taken_for_the_simulated_year():
    rows = frame(year=2024, Trial=range(1, 21))
    with pytest.raises(InputError, match=r"'year' or 'Trial'.*year="):
        read_loss_table(rows, years=20)
    assert read_loss_table(rows, years=20, year="Trial").aggregate().matrix.max() == 1


@pytest.mark.parametrize("name", ["probability", "YearWeight", "rate", "Gewicht", "Ω"])
@pytest.mark.parametrize("cells", ["0.01 0.49 0.5", "1% 49% 50%", "1 49 50"])
@pytest.mark.filterwarnings("ignore:.*divided by their sum")
def test_a_column_of_weights_is_never_ignored(saved, name, cells):
    lines = map("{},{},A,{}\n".format, [1, 2, 3], cells.split(), [1000, 10, 10])
    path = saved(f"year,{name},contract,loss\n" + "".join(lines))
    with pytest.raises(InputError, match=rf"weight='{name}'.*drop=\['{name}'\]"):
        read_loss_table(path, years=3)
    found = read_loss_table(path, years=3, weight=name).expected_losses()
    assert found["A"] == pytest.approx(19.9)
    assert read_loss_table(path, years=3, drop=name).expected_losses()["A"] == 340


@pytest.mark.parametrize(
    "column",
    [
        {"Anteil": [0.01, 0.49, 0.5]},
        {"Unnamed: 3": [0.01, 0.49, 0.5]},
        {"Probability": ["1 in 100", "1 in 2", "n/a"]},
        {"WeightFactor": [20, 700, 50]},
    ],
)
def test_neither_an_odd_name_nor_odd_cells_hide_weights(column):
    with pytest.raises(InputError, match="looks like the weights"):
        read_loss_table(frame(year=[1, 2, 3], **column), years=3)


@pytest.mark.parametrize(
    "cells", [[1.1, 0.9, 1.1], ["25.76", "27.95", "3.5"], ["12,5", "7,5", "9"], 0.01]
)
def test_a_short_table_may_have_other_small_numbers(cells):
    table = read_loss_table(frame(year=[1, 4, 7], x=cells), years=10)
    assert table.expected_losses()["A"] == pytest.approx(0.3)


def test_a_number_that_the_contracts_of_one_storm_share_is_no_weight():
    rows = frame(year=[1, 1, 4, 4, 7, 7, 8, 8], contract=["A", "B"] * 4)
    rows["x"] = np.repeat([6.5, 7.1, 5.9, 8.2], 2)
    assert read_loss_table(rows, years=10).expected_losses().sum() == 0.8


def simulated(years=200):
    """Most years have several events, each on two contracts. Some have none."""
    rng = np.random.default_rng(0)
    events = pd.DataFrame({"year": rng.integers(1, years + 1, 2 * years)})
    events = events.assign(event=events.index, drawn=rng.random(len(events)))
    rows = events.merge(pd.DataFrame({"contract": ["A", "B"]}), how="cross")
    rows["of_year"] = rng.random(years + 1)[rows["year"]]
    return rows.assign(loss=rng.lognormal(size=len(rows)))


@pytest.mark.parametrize(
    "values", [lambda u: u / 100, lambda u: 2 * u, lambda u: 9 * u, lambda u: 0.001]
)
def test_weights_are_known_by_their_structure(values):
    rows = simulated()
    rows = rows.assign(x=values(rows.pop("of_year")))
    with pytest.raises(InputError, match="'x' looks like the weights"):
        read_loss_table(rows, years=200)


@pytest.mark.filterwarnings("error")
def test_ordinary_columns_need_no_option():
    rows = simulated()
    of_year, drawn = rows.pop("of_year"), rows.pop("drawn")
    plain = read_loss_table(rows, years=200)
    ordinary = {
        "Land": np.where(drawn < 0.5, "DE", "FR"),
        "Ülke": np.where(drawn < 0.3, "TR", "CY"),
        "Päivä": (365 * drawn).astype(int),
        "Damage": drawn,
        "Rate": rows["contract"].map({"A": 0.02, "B": 0.05}),
        "Weight": rows["contract"].map({"A": 0.4, "B": 0.6}),
        "Currency": "USD",
        "Line": 0.25,
        "Chance": 1 / 200,
        "ENSO": of_year - 0.5,
        "Sea temperature": 25 + of_year,
        "Decade": rows["year"] // 10,
    }
    for events in ([], ["event"]):
        table = read_loss_table(rows.assign(**ordinary), years=200, drop=events)
        assert (table.aggregate().matrix != plain.aggregate().matrix).nnz == 0


@pytest.mark.parametrize(
    "columns",
    [
        {"Rate": [0.01, 0.002]},
        {"Četnost": [0.01, 0.002]},
        {"AnnualRate": [0.01, 0.002], "Year": 1992},
    ],
)
def test_an_event_loss_table_is_named(columns):
    rows = pd.DataFrame({"EventId": [7, 8], "Loss": [5.0, 90]} | columns)
    with pytest.raises(InputError, match=r"event loss table.*Simulate years"):
        read_loss_table(rows, years=100)


ZONES = frame(year=[1, 2, 3, 4], zone=list("JJUU"), loss=[100.0, 0, 5, 5])


@pytest.mark.filterwarnings("ignore:.*divided by their sum")
@pytest.mark.parametrize("weights", [[0.5, 1.5, 1, 5], [0.0625, 0.1875, 0.125, 0.625]])
def test_a_zone_keeps_the_weights_of_the_whole_table(weights):
    rows = ZONES.assign(PeriodWeight=weights)
    tables = read_loss_table(rows, years=4, by="zone")
    for table in *tables.values(), read_loss_table(rows, years=4, where={"zone": "J"}):
        assert_allclose(table.aggregate().probabilities, np.array([1, 3, 2, 10]) / 16)
    assert tables["J"].expected_losses()["A"] == 6.25


def test_a_filter_does_not_hide_weights_that_contradict_years():
    rows = ZONES.assign(PeriodWeight=[0.2, 0.3, 5, 5])
    with pytest.raises(InputError, match="leaves nothing"):
        read_loss_table(rows, years=10, where={"zone": "J"})


def test_a_filter_hides_neither_unread_weights_nor_year_numbers():
    for rows, message in [
        (ZONES.assign(p=[0.1, 0.1, 0.3, 0.5]), "looks like the weights"),
        (ZONES.assign(year=[1, 2, 900, 1000]), "contradicts years=4"),
    ]:
        with pytest.raises(InputError, match=message):
            read_loss_table(rows, years=4, where={"zone": "J"})


@pytest.mark.parametrize("years", [[1, 2, 1], [1, 2, 1992]])
def test_a_catalogue_keeps_its_own_years_and_weights(years):
    rows = weighted([0.1, 0.1, 0.5], years).assign(Catalog=["STC", "STC", "HIST"])
    table = read_loss_table(rows, where={"Catalog": "STC"})
    assert table.expected_losses()["A"] == pytest.approx(0.2)
