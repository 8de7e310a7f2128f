"""The data file: for each suite, the tables of its last recorded run."""

import json
from pathlib import Path
from typing import Any

FILE = Path(__file__).with_name("results.json")


def load(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def save(path: Path, suite: str, record: dict[str, Any]) -> None:
    """Replace one suite's record, and keep the others."""
    suites = load(path) | {suite: record}
    path.write_text(json.dumps(suites, indent=1, allow_nan=False) + "\n", "utf-8")
