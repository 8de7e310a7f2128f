"""Run the benchmarks and print Markdown tables. Diagnostics go to standard error."""

import argparse
import re
import shlex
import sys
from pathlib import Path

from benchmarks import machine
from benchmarks.bench import Bench
from benchmarks.suites import (
    again,
    families,
    integers,
    large,
    measures,
    paper,
    quantiles,
    race,
    rules,
    targets,
)

SUITES = {
    "paper": paper,
    "families": families,
    "targets": targets,
    "large": large,
    "rules": rules,
    "race": race,
    "integers": integers,
    "again": again,
    "measures": measures,
    "quantiles": quantiles,
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help=f"{', '.join(SUITES)}; default all")
    add(
        "--seeds",
        type=int,
        nargs="+",
        default=[0, 1],
        help="default 0 1; targets, paper and large use the first alone",
    )
    add("--cap", type=float, help="seconds for each solve; default: set by each row")
    add("--only", default="", metavar="REGEX", help='rows to run, e.g. "long-short"')
    add("--quick", action="store_true", help="small sizes, to try the harness")
    add("--plot", type=Path, metavar="PATH", help="where families saves its plot")
    options = parser.parse_args(arguments)
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite {min(unknown)!r}; choose from {', '.join(SUITES)}")
    if options.cap is not None and options.cap <= 0:
        parser.error("--cap must be positive")
    if options.plot and not options.plot.parent.is_dir():
        parser.error(f"--plot: there is no directory {options.plot.parent}")
    try:
        re.compile(options.only)
    except re.error as error:
        parser.error(f"--only: {error}")

    print(machine.describe())
    print(f"- Command: `{shlex.join(['python', '-m', 'benchmarks', *arguments])}`")
    if options.quick:
        print("- Quick run: the targets do not apply at these sizes")
    sys.stdout.flush()
    bench = Bench(options.seeds, options.cap, options.only, options.quick, options.plot)
    for name in options.suites or SUITES:
        SUITES[name].run(bench)


if __name__ == "__main__":
    main(sys.argv[1:])
