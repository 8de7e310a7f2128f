"""The data file: for each part of a suite, the tables of its last recorded run."""

import json
from pathlib import Path
from typing import Any

FILE = Path(__file__).with_name("results.json")


def load(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def save(path: Path, part: str, record: dict[str, Any]) -> None:
    """Replace one part's record, and keep the others."""
    parts = load(path) | {part: record}
    path.write_text(json.dumps(parts, indent=1, allow_nan=False) + "\n", "utf-8")
