"""What type checkers and ``help`` make of the package, on a user's script."""

import ast
import inspect
import json
import pydoc
import re
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_cvarcut as cc
from pyomo_cvarcut._blocks import pyomo_bases
from pyomo_cvarcut._solve.options import PUBLIC, SolveKeywords

ROOT = Path(__file__).parents[1]
KINDS = [name for name in cc.__all__ if name.endswith("Constraint")]
SCRIPT = """
import pyomo_cvarcut as cc

m = object()
risk = cc.CVaRConstraint(losses=[[1.0]], confidence=0.9, limit=1)
zones = cc.VaRConstraint(["a"], losses=[[1.0]], return_period=100, limit=1)
fall = cc.CDaRConstraint(losses=[[1.0]], confidence=0.9, paths=[0])
result = cc.solve(m, time_limit=5, verify=True, callback=lambda now: now.gap)
curve = cc.frontier(m, risk, points=5, tee=True)
number: float = risk.shadow_price() + risk.cvar(return_period=250, positions={})
number = risk.value_at_risk() + zones["a"].risk() + result.least_risks["risk"]
number = sum(zone.shadow_price() for zone in zones.values())
fall.set_scenarios(losses=[[2.0]], paths=[0])
print(risk.name, risk.body, risk.limit, risk.cuts, result.conflict, len(zones))
print(cc.summary(m), cc.hurdle_prices(m, m), risk.marginal_risks(), curve.table)
cc.plot_exceedance(zones["a"]), cc.plot_contributions(risk), cc.plot_drawdown(fall)
risk.deactivate()
risk.note = "Pyomo's blocks take any attribute."

cc.solve(m, timelimit=5)  # wrong
cc.solve(m, time_limit="5")  # wrong
cc.frontier(m, risk, pionts=5)  # wrong
cc.calibrate(m, assurance="high", tee=True)  # wrong
cc.frontier(m, risk, verify=True)  # wrong
cc.CVaRConstraint(losses=[[1.0]], confidense=0.9)  # wrong
cc.EVaRConstraint(losses=[[1.0]], spectrum=[1])  # wrong
risk.shadow_prise()  # wrong
risk.risk(return_periods=250)  # wrong
risk.set_scenarios(loses=[[1.0]])  # wrong
zones["a"].cvar()  # wrong
result.conflicts  # wrong
text: str = risk.shadow_price()  # wrong
"""
WRONG = {i for i, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}


@pytest.fixture
def script(tmp_path):
    (path := tmp_path / "script.py").write_text(SCRIPT, encoding="utf-8")
    return path


def output_of(*command):
    run = subprocess.run(list(map(str, command)), cwd=ROOT, capture_output=True)
    return run.stdout.decode()


def test_mypy(script):
    pytest.importorskip("mypy")
    report = output_of(sys.executable, "-m", "mypy", script)
    lines = re.findall(r"script\.py:(\d+): error", report)
    assert set(map(int, lines)) == WRONG, report


@pytest.mark.skipif(not shutil.which("pyright"), reason="pyright is not installed")
def test_pyright(script):
    settings = script.with_name("pyrightconfig.json")
    settings.write_text(json.dumps({"extraPaths": [str(ROOT)]}), encoding="utf-8")
    report = output_of("pyright", "--pythonpath", sys.executable, "-p", settings)
    lines = re.findall(r"script\.py:(\d+):\d+ - error", report)
    assert set(map(int, lines)) == WRONG, report


def test_checkers_know_every_option():
    declared = {option.name: option.type for option in PUBLIC}
    assert SolveKeywords.__annotations__ == declared
    assert typing.get_type_hints(cc.solve).keys() == {"model", "return", *declared}


def test_the_stand_ins_promise_only_what_pyomo_has():
    block = pyo.Block(concrete=True)
    for node in ast.walk(ast.parse(inspect.getsource(pyomo_bases))):
        for member in node.body if isinstance(node, ast.ClassDef) else ():
            if not isinstance(member, ast.Expr):
                assert hasattr(block, getattr(member, "name", None) or member.target.id)


@pytest.mark.parametrize("name", KINDS)
def test_help_lists_the_methods_of_a_block(name):
    text = pydoc.render_doc(getattr(cc, name), renderer=pydoc.plaintext)
    for method in ("shadow_price", "marginal_risks", "set_scenarios"):
        assert re.search(rf"^ \|  {method}\n \| +\w", text, re.MULTILINE)
    assert ("|  value_at_risk" in text) == (name == "CVaRConstraint")
