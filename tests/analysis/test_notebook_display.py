"""Results and frontiers as HTML."""

from xml.etree import ElementTree

import pytest
from models import assign, attempt, close, long_only

from pyomo_cvarcut import CVaRConstraint, frontier

BOOK = long_only(100)
NAME = "<b>P&L_$1$"


@pytest.fixture
def model():
    m = BOOK.bare()
    m.add_component(NAME, BOOK.block(m, limit=0))
    return m


def parsed(shown):
    return ElementTree.fromstring(f"<div>{shown._repr_html_()}</div>")


def test_result(model):
    page = parsed(attempt(model))
    cells = {row[0].text: row[1].text for row in page.iter("tr")}
    assert cells["status"] == "infeasible" and NAME in cells["message"]
    assert "mathjax_ignore" in page[0].get("class")


def test_frontier(model):
    found = frontier(model, model.component(NAME), limits=[0, 1], progress=False)
    page = parsed(found)
    assert NAME in page[0].text and NAME in repr(found)
    assert [row[-1].text for row in page.iter("tr")] == [
        "status",
        "infeasible",
        "optimal",
    ]


def test_block(model):
    block = model.component(NAME)

    def cells():
        return [cell.text for cell in list(parsed(block).iter("tr"))[-1]]

    assert cells() == [NAME, "NaN", "0", "NaN", "NaN"]
    assign(model.x, 1 / BOOK.width)
    assert float(cells()[1]) == close(BOOK.limit) == -float(cells()[3])
    assert "mathjax_ignore" in parsed(block)[0].get("class")


def test_indexed_block_and_one_that_is_not_built(model):
    keywords = {"positions": model.x, "profits": BOOK.profits, "confidence": 0.9}
    zones = CVaRConstraint(["a", "b"], **keywords, limit=1)
    assert zones._repr_html_() is None
    assert CVaRConstraint(**keywords)._repr_html_() is None
    model.zones = zones
    names = [row[0].text for row in parsed(zones).iter("tr")]
    assert names[1:] == ["zones[a]", "zones[b]"]
    assert len(list(parsed(zones["b"]).iter("tr"))) == 2
