"""Which rows make a contract, and which must never be summed with others."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from loss_rows import annual, events, frame

from pyomo_cvarcut import CVaRConstraint, InputError, read_loss_table

pytestmark = pytest.mark.filterwarnings("error")


def means(rows, **options):
    return read_loss_table(rows, years=10, **options).expected_losses().to_dict()


def test_a_table_without_contracts_is_one_book(saved):
    assert means(saved("Year,Loss\n1,30\n4,50\n9,20\n")) == {"book": 10}


def test_several_columns_can_name_a_contract():
    rows = pd.DataFrame({"Cedant": list("BAAa"), "Layer": [1, 2, 1, 1], "loss": 10})
    rows["year"] = [1, 1, 1, 2]
    table = read_loss_table(rows, years=10, contract=["Cedant", "Layer"])
    assert table.expected_losses().to_dict() == {("A", 1): 2, ("A", 2): 1, ("B", 1): 1}
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(table.contracts), initialize=1)
    m.risk = CVaRConstraint(positions=m.x, losses=table.aggregate(), return_period=10)
    assert m.risk.risk() == pytest.approx(30)


def test_by_gives_what_where_gives():
    rng = np.random.default_rng(0)
    keys = {"year": 10, "event": 5, "contract": 6, "SampleId": 3, "zone": 3}
    rows = pd.DataFrame({key: rng.integers(1, n + 1, 40) for key, n in keys.items()})
    rows["loss"], options = rng.random(40), {"years": 10, "samples": 3}
    tables = read_loss_table(rows, by="Zone", **options)
    assert list(tables) == [1, 2, 3]
    for zone, table in tables.items():
        alone = read_loss_table(rows, where={"zone": zone}, **options)
        assert table.contracts.equals(alone.contracts)
        assert events(table) == events(alone)


def test_labels_that_differ_in_case_or_outer_spaces_are_one():
    rows = frame(year=[1, 2, 3], contract=["GULF", "Gulf", "Gulf "], loss=10)
    rows = pd.concat([rows, frame(year=[4], contract="Gulf", loss=10)])
    assert means(rows) == {"Gulf": 4}
    tables = read_loss_table(
        rows.assign(zone=["us", "US", "US", "EU"]), years=10, by="zone"
    )
    assert {zone: [*table.contracts] for zone, table in tables.items()} == {
        "EU": ["Gulf"],
        "US": ["Gulf"],
    }
    storm = frame(event=["Ana", "ANA"], contract=["A", "B"])
    assert events(read_loss_table(storm, years=1)) == [[[1, 1], [0, 0]]]


def test_ids_that_differ_in_case_are_not_merged():
    with pytest.raises(InputError, match="'Ab1', 'aB1' differ only in case"):
        means(frame(event=7, contract=["aB1", "Ab1"]))


@pytest.mark.parametrize(
    "labels",
    [["A1", "A\N{FULLWIDTH DIGIT ONE}"], ["Cat XL-1", "Cat XL 1"], ["Ltd", "LTD."]],
)
def test_labels_that_differ_in_punctuation_must_be_seen_to_be_two(labels):
    assert len(means(frame(contract=labels))) == 2
    with pytest.raises(InputError, match="only in spaces or punctuation"):
        means(frame(year=[1, 2], contract=labels))


@pytest.mark.parametrize("labels", [["A+", "A-"], ["L 1.1", "L 11"], ["A", "Total Re"]])
def test_labels_that_only_look_a_little_alike(labels):
    assert list(means(frame(year=[1, 2], contract=labels))) == labels


def with_total(label, years=6, factor=1):
    rows = [
        (year, name, loss)
        for year in range(1, years + 1)
        for name, loss in (
            ("A", 10),
            ("B", 5 * year),
            (label, factor * (10 + 5 * year)),
        )
    ]
    return pd.DataFrame(rows, columns=["year", "contract", "loss"])


@pytest.mark.parametrize(
    "label", ["Total", "GRAND TOTAL", "All", "Gesamt", "Total book"]
)
def test_a_total_is_no_contract(label):
    assert means(with_total(label, years=1)) == {"A": 1, "B": 0.5}


@pytest.mark.parametrize(
    ("label", "factor"), [("Yhteensä", 1), ("Asia total", 2), ("Subtotal US", 0.9)]
)
def test_a_total_in_doubt_is_refused_unless_it_is_asked_for(label, factor):
    rows = with_total(label, factor=factor)
    with pytest.raises(InputError, match=f"'{label}' looks like a total.*where="):
        means(rows)
    assert len(means(rows, where={"contract": ["A", "B", label]})) == 3


def test_what_is_no_total():
    assert list(means(with_total("C", years=1))) == ["A", "B", "C"]
    assert list(means(frame(contract=["Total"]))) == ["Total"]
    twins = with_total("C").query("contract != 'C'").assign(loss=1.0)
    assert list(means(twins)) == ["A", "B"]
    twins = frame(year=np.repeat(range(1, 7), 4), contract=["A", "B"] * 12)
    assert len(means(twins.assign(loss=np.repeat(range(1, 13), 2)))) == 2
    assert len(means(frame(contract=["Portfolio A", "Portfolio B"]))) == 2
    shares = frame(year=np.repeat(range(1, 7), 3), contract=["A", "B", "C"] * 6)
    assert len(means(shares.assign(loss=shares["year"] * np.tile([2, 3, 5], 6)))) == 3
    assert len(means(frame(contract=["A", "Total Re"], loss=[10, 5]))) == 2
    assert len(means(frame(contract=["A", "B"], Peril=["All", "Wind"]))) == 2


def test_a_filter_on_the_cedant_does_not_keep_the_total_of_its_layers():
    rows = frame(contract="X", Layer=["1", "2", "Total"], loss=[10, 20, 30])
    found = means(rows, contract=["contract", "Layer"], where={"contract": "X"})
    assert found == {("X", "1"): 1, ("X", "2"): 2}


@pytest.mark.parametrize("label", ["Total", "All of them"])
@pytest.mark.parametrize("name", ["event", "Region", "Peril"])
def test_subtotals_are_not_summed_with_their_parts(name, label):
    rows = frame(**{name: ["x", "y", label]}, loss=[10, 20, 30])
    with pytest.raises(InputError, match=f"row 2, column '{name}'.*marks a total"):
        means(rows)
    assert means(rows, where={name: ["x", "y"]}) == {"A": 3}


RIVALS = {
    "currency": ["a", "b"],
    "Para birimi": ["TRY", "USD"],
    "CatalogTypeCode": ["STC", "HIST"],
    "Quelle": ["stochastisch", "historisch"],
    "Vendor": ["one", "other"],
    "Źródło": ["RMS", "Verisk"],
    "Model version": [21, 23],
    "ModelVendor": ["X", "Y"],
    "Source": ["RMS v23", "AIR v10"],
    "Climat": ["Present", "RCP8.5"],
    "Unit": ["US Dollar", "Dong"],
    "Sicht": ["Brutto", "Netto"],
}


@pytest.mark.parametrize("name", RIVALS)
def test_rivals_are_refused_even_where_no_row_repeats(name):
    """The second label comes late, as in a file that is sorted."""
    labels = np.repeat(RIVALS[name], [300, 1])
    rows = frame(year=[1] * 300 + [2], event=range(301), **{name: labels})
    with pytest.raises(InputError, match=f"'{name}'.*where="):
        means(rows)
    assert means(rows, where={name: labels[0]}) == {"A": 30}
    assert means(rows, drop=name) == {"A": 30.1}
    tables = read_loss_table(rows, years=10, by=name)
    assert annual(tables[labels[-1]])[:2] == [[0], [1]]


def test_contracts_in_different_currencies_are_refused():
    with pytest.raises(InputError, match="'JPY', 'USD' in column 'Ccy'"):
        means(frame(contract=["A", "B"], Ccy=["JPY", "USD"]))


def test_each_contract_or_peril_may_have_a_model_of_its_own():
    rows = frame(event=[1, 2], Model=["x", "y"])
    assert means(rows.assign(contract=["A", "B"])) == {"A": 0.1, "B": 0.1}
    assert means(rows.assign(Peril=["wind", "quake"])) == {"A": 0.2}
    assert means(rows.assign(ModelCode=[1, 27])) == {"A": 0.2}
    with pytest.raises(InputError, match="'Vendor'"):
        means(rows.assign(ModelCode=[1, 27], Vendor=["RMS", "AIR"]))
    assert means(rows.assign(Model=["US Hurricane", "US Earthquake"])) == {"A": 0.2}


def test_samples_cannot_be_left_out_in_silence():
    rows = frame(SampleId=[1, 2, 3], loss=[10, 20, 60])
    for options in {"by": "SampleId"}, {"where": {"SampleId": 3}}:
        with pytest.raises(InputError, match="those left out would count"):
            read_loss_table(rows, years=10, samples=3, **options)
    assert means(rows, samples=2, where={"SampleId": [1, 2]}) == {"A": 1.5}
