"""What the package exports, and how it behaves without its extras."""

import configparser
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_cvarcut
from pyomo_cvarcut import CVaRConstraint, plot_contributions, read_scenarios

ROOT = Path(__file__).parents[1]
EXTRAS = ["dask", "distributed", "matplotlib", "openpyxl", "pyarrow", "pyscipopt"]


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def setup_cfg():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    return config


def test_only_all_is_public():
    public = [name for name in vars(pyomo_cvarcut) if not name.startswith("_")]
    assert sorted(public) == sorted(pyomo_cvarcut.__all__)


def test_no_two_classes_share_a_name():
    sources = (ROOT / "pyomo_cvarcut").rglob("*.py")
    text = "".join(path.read_text(encoding="utf-8") for path in sources)
    names = Counter(re.findall(r"^class _?(\w+)", text, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_changelog_has_this_version():
    version = setup_cfg()["metadata"]["version"]
    assert f"## {version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_import_loads_no_extra():
    # pandas and Pyomo import some extras themselves where these are installed.
    loaded = python(
        "import sys, pandas, pyomo.environ\n"
        "before = set(sys.modules)\n"
        "import pyomo_cvarcut\n"
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    assert not set(loaded.split()) & {*EXTRAS, "skfolio"}


def test_solves_without_any_extra():
    printed = python(
        "import runpy, sys\n"
        "class Absent:\n"
        "    def find_spec(self, name, *rest):\n"
        f"        if name in {EXTRAS}:\n"
        "            raise ModuleNotFoundError(name, name=name)\n"
        "sys.meta_path.insert(0, Absent())\n"
        f"runpy.run_path({str(ROOT / 'examples' / 'quickstart.py')!r})"
    )
    assert "optimal" in printed


def plot():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], initialize=1)
    m.risk = CVaRConstraint(positions=m.x, losses=[[1], [2]], confidence=0.5, limit=3)
    plot_contributions(m.risk)


@pytest.mark.parametrize(
    ("extra", "module", "use"),
    [
        ("plot", "matplotlib", plot),
        ("excel", "openpyxl", lambda: read_scenarios("returns.xlsx")),
        ("parquet", "pyarrow", lambda: read_scenarios("returns.parquet")),
    ],
)
def test_missing_extra_names_its_install_command(
    extra, module, use, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    returns = pd.DataFrame({"A": [0.1, 0.2]})
    returns.to_excel("returns.xlsx")
    returns.to_parquet("returns.parquet")
    for name in {module, *sys.modules}:
        if name.partition(".")[0] == module:
            monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=rf'pip install "\S+\[{extra}\]"'):
        use()
    assert module in setup_cfg()["options.extras_require"][extra]


def test_missing_scip_names_its_install_command():
    printed = python(
        "import sys\n"
        "sys.modules['pyscipopt'] = None\n"
        "import pyomo.environ as pyo, pyomo_cvarcut as cc\n"
        "try:\n"
        "    cc.solve(pyo.ConcreteModel(), solver='scip_direct')\n"
        "except cc.InputError as error:\n"
        "    print(error)"
    )
    assert "pip install" in printed
    assert "[scip]" in printed
