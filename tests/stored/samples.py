"""Small objects of each kind that users store, and the script that stores them.

To add a release's format, install that release and run ``python samples.py FOLDER``.
"""

import json
import pickle
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import sparse

import pyomo_cvarcut as cc

NAMES = ["a", "b", "c"]
LOSSES = np.round(np.sin(np.arange(60.0) ** 2).reshape(20, 3) * [1, 2, 3] + 1, 3)
GAIN = [1.0, 1.7, 2.2]
CHANCES = np.arange(1, 21) / 210
LIBRARIES = ["numpy", "pandas", "scipy", "pyomo", "dask"]


def loss_table():
    events, contracts = np.indices(LOSSES.shape).reshape(2, -1)
    rows = {"year": events // 2 + 1, "event": events, "loss": abs(LOSSES).ravel()}
    rows["contract"] = np.array(NAMES)[contracts]
    return cc.read_loss_table(pd.DataFrame(rows), years=12)


def factors():
    return cc.FactorScenarios(LOSSES / 2, pd.DataFrame(2 * np.eye(3), columns=NAMES))


def dask_array():
    import dask.array

    return dask.array.from_array(LOSSES, chunks=(7, 3))


def columns():
    frame = pd.DataFrame(LOSSES, columns=NAMES)
    return frame.astype({"b": np.float32})[["c", "a", "b"]]


#: The keywords of each kind of block, given the model.
BLOCKS = {
    "array": lambda m: {"losses": LOSSES},
    "float32": lambda m: {"profits": -LOSSES.astype(np.float32)},
    "frame": lambda m: {"losses": pd.DataFrame(LOSSES[:, ::-1], columns=NAMES[::-1])},
    "columns": lambda m: {"losses": columns()},
    "sparse": lambda m: {"losses": sparse.csc_array(LOSSES)},
    "factors": lambda m: {"losses": factors()},
    "dask": lambda m: {"losses": dask_array()},
    "aggregate": lambda m: {"losses": loss_table().aggregate()},
    "occurrence": lambda m: {"losses": loss_table().occurrence()},
    "expressions": lambda m: {
        "positions": None,
        "losses": [row @ list(m.x.values()) for row in LOSSES],
    },
    "weighted": lambda m: {
        "losses": LOSSES,
        "probabilities": CHANCES,
        "offset": LOSSES[:, 0] / 10,
        "return_period": {4: 0.5, 10: 0.5},
    },
    "params": lambda m: {"losses": LOSSES, "return_period": m.period, "offset": m.fee},
}


#: The other kinds of block, which format 2 was the first to have.
OTHER_KINDS = {
    "cdar": ("CDaRConstraint", {"return_period": 4, "limit": 30}),
    "cdar_paths": (
        "CDaRConstraint",
        {"return_period": {2: 0.5, 5: 0.5}, "paths": np.arange(20) // 5, "limit": 8},
    ),
    "evar": ("EVaRConstraint", {"confidence": 0.75, "probabilities": CHANCES}),
    "dominance": ("DominanceConstraint", {"benchmark": LOSSES[:, 2], "limit": 0.5}),
    "var": ("VaRConstraint", {"return_period": 4, "limit": 3}),
}


def gain(m):
    return sum(rate * m.x[name] for rate, name in zip(GAIN, NAMES, strict=True))


def bare(kind=pyo.ConcreteModel):
    m = kind()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.x = pyo.Var(NAMES, bounds=(0, 1))
    m.cap, m.period, m.fee = (
        pyo.Param(initialize=v, mutable=True) for v in (4, 4, 0.1)
    )
    if m.is_constructed():  # A rule would have to be stored too.
        m.gain = pyo.Objective(expr=gain(m), sense=pyo.maximize)
    return m


def model(kind, *index):
    m = bare()
    keywords = {"positions": m.x, "limit": m.cap, "return_period": 4} | BLOCKS[kind](m)
    m.risk = cc.CVaRConstraint(*index, **keywords)
    return m


def other_kind(kind, *index):
    m, (name, keywords) = bare(), OTHER_KINDS[kind]
    keywords = {"positions": m.x, "losses": LOSSES, "limit": m.cap} | keywords
    m.risk = getattr(cc, name)(*index, **keywords)
    return m


def replaced():
    m = solved(model("array"))
    m.risk.set_scenarios(losses=LOSSES[5:])
    return solved(m)


def solved(m):
    cc.solve(m)
    return m


def reformulated():
    m = model("array")
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    return solved(m)


def abstract():
    m = bare(pyo.AbstractModel)
    m.risk = cc.CVaRConstraint(
        positions=m.x, losses=LOSSES, return_period=4, limit=m.cap
    )
    return m


def error():
    m = model("array")
    m.cap = -1
    return cc.SolveError(cc.solve(m, raise_exception_on_nonoptimal_result=False))


def progress():
    rounds = []
    cc.solve(model("array"), callback=rounds.append)
    return rounds[0]


def frontier():
    m = model("frame")
    return cc.frontier(m, m.risk, points=3, progress=False)


SAMPLES = {kind: lambda kind=kind: solved(model(kind)) for kind in BLOCKS} | {
    "indexed": lambda: solved(model("array", ["first", "second"])),
    "reformulated": reformulated,
    "abstract": abstract,
    "result": lambda: cc.solve(model("array"), verify=True),
    "error": error,
    "progress": progress,
    "frontier": frontier,
    "loss_table": loss_table,
    "loss_view": lambda: loss_table().occurrence(),
    "factor_scenarios": factors,
}
SINCE_FORMAT_2 = {
    **{kind: lambda kind=kind: solved(other_kind(kind)) for kind in OTHER_KINDS},
    **{
        f"{kind}_indexed": lambda kind=kind: solved(other_kind(kind, ["one", "two"]))
        for kind in OTHER_KINDS
    },
    "replaced": replaced,
}


def with_body():
    """A block without a limit, whose risk is in the objective and in a constraint."""
    m = bare()
    m.risk = cc.CVaRConstraint(positions=m.x, losses=LOSSES, return_period=4)
    m.most = pyo.Constraint(expr=m.risk.body <= m.cap)
    m.gain.expr = gain(m) - 0.1 * m.risk.body
    return m


def with_convex_offset():
    m = bare()
    cost = sum(m.fee * (abs(x - 0.5) + x**2) for x in m.x.values())
    m.risk = cc.CVaRConstraint(
        positions=m.x, losses=LOSSES, return_period=4, limit=m.cap, offset=cost
    )
    return m


def with_convex_terms():
    m = with_body()
    m.spread = pyo.Constraint(expr=pyo.sqrt(sum(x**2 for x in m.x.values())) <= 1.2)
    m.gain.expr = gain(m) / (1 + m.risk.body)
    return m


def reformulated_body():
    m = with_body()
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    return solved(m)


def conflict():
    m = model("array")
    m.floor = pyo.Constraint(expr=sum(m.x.values()) >= 2.9)
    return cc.solve(m, raise_exception_on_nonoptimal_result=False)


def calibrated():
    """The model and its result."""
    m, draws = bare(), np.sin(np.arange(1200.0) ** 2).reshape(400, 3)
    m.risk = cc.CVaRConstraint(
        positions=m.x, losses=draws * [1, 2, 3] + 1, return_period=4, limit=m.cap
    )
    return m, cc.calibrate(m, progress=False)


#: Models of what release 0.3.0 was the first to take.
CONVEX_MODELS = {
    "body": lambda: solved(with_body()),
    "convex_offset": lambda: solved(with_convex_offset()),
    "convex_terms": lambda: solved(with_convex_terms()),
    "reformulated_body": reformulated_body,
}
SAMPLES |= SINCE_FORMAT_2 | CONVEX_MODELS
SAMPLES |= {"conflict": conflict, "calibrated": calibrated}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, make in SAMPLES.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(make(), protocol=4))
    versions = {name: version(name) for name in LIBRARIES}
    (folder / "versions.json").write_text(json.dumps(versions, indent=2) + "\n")
