"""Rows that repeat a year, event and contract."""

import ast
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from loss_rows import annual, events, frame

from pyomo_cvarcut import InputError, read_loss_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["frame", "csv", "european csv", "xlsx", "parquet"])
def read(request, tmp_path):
    def read(rows, **options):
        path = tmp_path / f"book.{request.param.split()[-1]}"
        if request.param == "xlsx":
            rows.to_excel(path, index=False)
        elif request.param == "parquet":
            rows.to_parquet(path)
        elif request.param == "csv":
            rows.to_csv(path, index=False, float_format="%.6f")
        elif request.param == "european csv":
            rows.to_csv(path, index=False, sep=";", decimal=",")
        source = rows if request.param == "frame" else path
        return read_loss_table(source, years=1, **options)

    return read


def pair(**columns):
    return frame(event=7, loss=[10.5, 100.0]).assign(**columns)


def advice(problem, keyword):
    """The keyword and its value, as the message spells them."""
    value = re.search(rf"{keyword}=(\{{.*?\}}|\[.*?\])", str(problem))[1]
    return {keyword: ast.literal_eval(value)}


def largest(table):
    return max(map(sum, events(table)[0]))


UNKNOWN = {
    "Quantile": np.float32([0.9, 0.5]),
    "type": [1, 2],
    "Perspective": ["GU", "GR"],
    "Catalogue": ["10K", "50K"],
    "Flavour": [None, "b"],
    "Run date": pd.to_datetime(["2024-01-15", "2024-02-15"]),
    "Kind of loss": ["direct", "assumed"],
    "Capped": [True, False],
    "IsNet": [0, 1],
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_difference_is_refused_and_each_remedy_works(read, name):
    rows = pair(RowId=[1, 2], **{name: UNKNOWN[name]})
    with pytest.raises(InputError, match=f"column '{name}'") as caught:
        read(rows)
    assert annual(read(rows, **advice(caught.value, "where"))) == [[10.5]]
    assert largest(read(rows, **advice(caught.value, "parts"))) == 110.5
    if name != "Flavour":  # An event's name cannot be empty.
        assert largest(read(rows, **advice(caught.value, "event"))) == 100


def test_a_remedy_keeps_what_was_given_before():
    rows = pair().merge(pd.DataFrame({"View": [1, 2]}), how="cross")
    rows = rows.assign(Tower=[1, 1, 2, 2]).merge(pd.Series([1, 2], name="Q"), "cross")
    with pytest.raises(InputError, match="'Q'") as caught:
        read_loss_table(rows, years=1, where={"View": 2}, parts="Tower")
    assert advice(caught.value, "where") == {"where": {"View": 2, "Q": 1}}
    assert advice(caught.value, "parts") == {"parts": ["Tower", "Q"]}


@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"LocNumber": ["a", "b"], "Construction": ["wood", "steel"]},
        {"Coverage Type": [1, 3]},
        {"claim_id": [51, 52], "Date": ["2024-01-15", "2024-01-16"]},
        {"Row ID": [1, 2], "Remarks": ["late", None]},
        {"Gross loss": [20, 200], "ImpactedExposure": [1, 2], "SDLoss": [0.5, 3]},
        {"Quantile": 0.5, "Desk": ["London", " London"]},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_parts_of_one_loss_are_summed(read, columns):
    assert events(read(pair(**columns))) == [[[110.5], [0]]]


def test_a_column_that_never_repeats_in_a_long_table_is_a_row_id():
    rows = frame(event=np.repeat(range(10), 2), Ticket=range(20))
    assert annual(read_loss_table(rows, years=1)) == [[20]]
    with pytest.raises(InputError, match="Ticket"):
        read_loss_table(rows.assign(Ticket=[1, 2] * 10), years=1)


def test_parts_do_not_hide_versions():
    rows = pair(Location=[1, 2]).merge(pd.Series([0.1, 0.9], name="Quantile"), "cross")
    with pytest.raises(InputError, match="Quantile"):
        read_loss_table(rows, years=1)


def test_the_keys_of_joined_tables_are_a_difference():
    rows = pd.concat({"old": pair(event=[7, 8]), "new": pair(event=[7, 8])})
    with pytest.raises(InputError, match="'old' and 'new' in column 1"):
        read_loss_table(rows, years=1)


def test_other_columns_are_free_where_no_row_repeats(read):
    rows = pair(contract=["A", "B"], Day=[3, 4], Quantile=[0.1, 0.2], Desk=["x", None])
    assert events(read(rows)) == [[[10.5, 100], [0, 0]]]


def test_cells_that_are_lists_can_be_compared():
    assert annual(read_loss_table(pair(Tags=[[1], [1]]), years=1)) == [[110.5]]


@pytest.mark.parametrize("name", ["Day", "Event date", "OccurrenceId", "ModelCode"])
def test_columns_that_tell_occurrences_apart(read, name):
    table = read(pair(**{name: [21, 11]}))
    assert (annual(table), largest(table)) == ([[110.5]], 100)


def test_model_codes_tell_events_on_different_contracts_apart(read):
    assert largest(read(pair(contract=["A", "B"], ModelCode=[21, 11]))) == 100


@pytest.mark.parametrize(
    "columns",
    [
        {"Peril": ["wind", "surge"]},
        {"Peril": ["wind", "surge"], "contract": ["A", "B"]},
        {"Naturgefahr": ["Sturm", "Erdbeben"], "contract": ["A", "B"]},
        {"Catalog": ["EQ", "WS"], "contract": ["A", "B"]},
    ],
)
def test_doubt_about_events_stops_only_occurrence_losses(read, columns):
    table = read(rows := pair(**columns))
    assert table.expected_losses().sum() == 110.5
    with pytest.raises(InputError, match=next(iter(columns))) as caught:
        table.occurrence()
    assert largest(read(rows, **advice(caught.value, "parts"))) == 110.5
    assert largest(read(rows, **advice(caught.value, "event"))) == 100


def test_the_event_sets_of_an_oasis_group_are_different_events():
    rows = pair(groupeventset_id=[0, 1], contract=["A", "B"])
    table = read_loss_table(rows.rename(columns={"year": "GroupPeriod"}), years=1)
    assert largest(table) == 100


def test_without_events_a_years_rows_are_summed(read):
    rows = frame(contract=list("AAB"), Storm=["Ana", "Bo", "Ana"], Type=list("xyz"))
    assert annual(read(rows)) == [[2, 1]]


@pytest.mark.parametrize(
    "column", [{"Quantile": [0.1, 0.9]}, {"type": [1, 2]}, {"Kind": ["Gross", "Net"]}]
)
def test_without_events_versions_are_still_refused(read, column):
    with pytest.raises(InputError, match=next(iter(column))):
        read(frame(**column))


@pytest.mark.parametrize("gaps", [[], [5], range(1, 28, 2)], ids=["full", "gap", "few"])
def test_without_events_a_column_that_splits_the_years_alike_is_refused(gaps):
    rows = frame(year=np.repeat(range(1, 21), 2), Lauf=["x", "y"] * 20).drop(gaps)
    with pytest.raises(InputError, match="'Lauf'") as caught:
        read_loss_table(rows, years=20)
    assert annual(read_loss_table(rows, years=20, **advice(caught.value, "where"))) == (
        [[1]] * 20
    )


def test_the_older_oasis_table_gives_one_kind_of_mean(saved):
    path = saved(
        "type,summary_id,period_no,event_id,mean,standard_deviation,exposure_value,"
        "occ_year,occ_month,occ_day\n"
        "1,1,1,9,100,0,900,1,1,1\n2,1,1,9,120,5,900,1,1,1\n"
        "1,1,1,9,100,0,900,1,6,1\n2,1,1,9,120,5,900,1,6,1\n"
    )
    assert events(read_loss_table(path, years=1)) == [[[100], [100], [0]]]
    assert annual(read_loss_table(path, years=1, where={"type": 2})) == [[240]]


def test_an_older_oasis_table_may_name_its_types_in_words():
    rows = pd.DataFrame({"type": ["Analytical", "Sample"], "mean": [100, 120]})
    rows = rows.assign(summary_id=1, period_no=1, event_id=9)
    assert annual(read_loss_table(rows[1:], years=1)) == [[120]]
    with pytest.raises(InputError, match="'type'"):
        read_loss_table(rows, years=1)


def oasis(**columns):
    usual = {"Period": 1, "PeriodWeight": 1.0, "EventId": 9, "Day": 1, "SummaryId": 1}
    return pd.DataFrame(usual | columns)


def test_each_occurrence_counts_apart_even_on_one_date(read):
    rows = oasis(SummaryId=[1, 1, 2, 2], Loss=[30.0, 30, 5, 5], SampleId=1)
    table = read(rows, samples=1)
    assert annual(table) == [[60, 10]]
    assert events(table) == [[[30, 5], [30, 5], [0, 0]]]


def test_summaries_are_parts_of_a_larger_contract():
    rows = oasis(SummaryId=[1, 1, 2, 2], Loss=[30, 30, 5, 5], Book="all")
    assert events(read_loss_table(rows, contract="Book")) == [[[35], [35], [0]]]


def test_repeats_that_oasis_would_not_write():
    rows = oasis(Loss=[30, 5])
    table = read_loss_table(rows)
    assert annual(table) == [[35]]
    with pytest.raises(InputError, match=r"different losses.*Part.*Occurrence"):
        table.occurrence()
    assert largest(read_loss_table(rows.assign(Occurrence=[1, 2]))) == 30
    assert largest(read_loss_table(rows.assign(Part=[1, 2]))) == 35
    assert largest(read_loss_table(rows.rename(columns={"SummaryId": "Treaty"}))) == 35


def test_where_takes_several_values_and_skips_the_other_rows(read):
    rows = frame(contract=list("ABC"), Q=[0.5, 0.25, 1], loss=[1, 2, None])
    table = read(rows, where={"q": [0.5, 0.25]})
    assert table.expected_losses().to_dict() == {"A": 1, "B": 2}


@pytest.mark.parametrize(
    ("cells", "stray"),
    [([0.5, None], ""), (["1", "n/a"], "n/a"), (["XL-1", "xl 1"], "xl 1")],
)
def test_where_refuses_a_cell_that_may_have_been_meant(read, cells, stray):
    rows = pair(Q=cells)
    with pytest.raises(InputError, match=f"may or may not.*add {stray!r}"):
        read(rows, where={"Q": cells[0]})
    assert annual(read(rows, where={"Q": [cells[0], stray]}, parts="Q")) == [[110.5]]


def test_where_goes_by_neither_case_nor_outer_spaces(read):
    rows = frame(event=[1, 1, 2, 2], Basis=["gross", "net", "Gross", " NET "])
    assert annual(read(rows, where={"basis": "Net"})) == [[2]]


def test_a_gap_is_no_doubt_in_a_row_that_is_ruled_out():
    rows = pair(Zone=["Japan", None], Basis=["net", "gross"])
    where = {"Zone": "Japan", "Basis": "net"}
    assert annual(read_loss_table(rows, years=1, where=where)) == [[10.5]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"Q": 3}}, "no row left with 3 in column 'Q'.*only 1, 2"),
        ({"where": {"R": 1}}, "no column 'R'.*where="),
        ({"where": "Q == 1"}, "where must be a dict"),
        ({"parts": ["R"]}, "no column 'R'.*parts="),
        ({"parts": "year"}, "cannot name 'year'"),
        ({"event": ["event", "event"]}, "different columns"),
        ({"weight": "Q", "drop": "Q"}, "weight, drop must name different columns"),
        ({"by": "R"}, "no column 'R'.*by="),
        ({"drop": "R"}, "no column 'R'.*drop="),
    ],
)
def test_a_bad_keyword_is_named(options, message):
    with pytest.raises(InputError, match=message):
        read_loss_table(pair(Q=[1, 2]), years=1, **options)


def test_a_pickle_of_the_first_release_still_gives_occurrences():
    table = read_loss_table(pair(event=[7, 8]), years=1)
    state = vars(table._rows)
    for name in state.keys() - {"loss", "scenario", "contract", "event_keys"}:
        del state[name]
    assert largest(pickle.loads(pickle.dumps(table))) == 100
