"""Runs code of the benchmarks on an earlier release of the package."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from benchmarks.timing import warm_up

ROOT = Path(__file__).parents[1]
COMMITS = {"0.2.0": "9b01f75", "0.3.0": "a5d8e5f"}


@contextmanager
def released(version: str) -> Iterator[Callable[..., Any] | None]:
    """Calls functions in a process that has that release's code, if git has it."""
    command = ["git", "archive", COMMITS[version], "pyomo_cvarcut"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"Git does not have release {version}.", file=sys.stderr)
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        paths = [folder, str(ROOT), *map(os.path.abspath, sys.path)]
        with subprocess.Popen(
            [sys.executable, "-c", f"import {__name__} as m; m.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        ) as process:

            def call(function: Callable[..., Any], *arguments: Any) -> Any:
                pickle.dump((function, arguments), process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)

            yield call


def serve() -> None:
    """The other side of `released`."""
    warm_up()
    with suppress(EOFError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(function(*arguments), sys.stdout.buffer)
            sys.stdout.buffer.flush()
