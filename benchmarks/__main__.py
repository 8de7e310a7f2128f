"""Run the benchmarks and print Markdown tables. Diagnostics go to standard error."""

import argparse
import re
import shlex
import sys

from benchmarks import machine, report, results
from benchmarks.bench import Bench
from benchmarks.suites import (
    accelerators,
    again,
    conflicts,
    convex,
    existing,
    families,
    field,
    integers,
    large,
    measures,
    paper,
    prices,
    published,
    quantiles,
    race,
    rates,
    release,
    rules,
    targets,
    validation,
)

SUITES = {
    "paper": paper,
    "published": published,
    "families": families,
    "targets": targets,
    "large": large,
    "rules": rules,
    "race": race,
    "field": field,
    "convex": convex,
    "existing": existing,
    "integers": integers,
    "again": again,
    "conflicts": conflicts,
    "prices": prices,
    "validation": validation,
    "measures": measures,
    "quantiles": quantiles,
    "accelerators": accelerators,
    "release": release,
    "rates": rates,
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help=f"{', '.join(SUITES)}; default all")
    add(
        "--seeds",
        type=int,
        nargs="+",
        default=[0],
        help="default 0; targets, paper, published and large use the first alone",
    )
    add("--cap", type=float, help="seconds for each solve; default: set by each row")
    add("--only", default="", metavar="REGEX", help='rows to run, e.g. "long-short"')
    add(
        "--workloads",
        metavar="MODULE",
        help="its workloads() replace those of accelerators and release",
    )
    add("--quick", action="store_true", help="small sizes, to try the harness")
    add("--save", action="store_true", help=f"record in {results.FILE.name}")
    options = parser.parse_args(arguments)
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite {min(unknown)!r}; choose from {', '.join(SUITES)}")
    if options.cap is not None and options.cap <= 0:
        parser.error("--cap must be positive")
    if options.save and (options.quick or options.only or options.workloads):
        parser.error(
            "--save records whole suites, so not with --quick, --only or --workloads"
        )
    try:
        re.compile(options.only)
    except re.error as error:
        parser.error(f"--only: {error}")

    command = shlex.join(["python", "-m", "benchmarks", *arguments])
    about = machine.describe() | {"Command": command}
    print(*(f"- {name}: {text}" for name, text in about.items()), sep="\n")
    if options.quick:
        print("- Quick run: the targets do not apply at these sizes")
    sys.stdout.flush()
    bench = Bench(
        options.seeds, options.cap, options.only, options.quick, options.workloads
    )
    for name in options.suites or SUITES:
        SUITES[name].run(bench)
        tables = report.take_tables()
        if options.save:
            results.save(results.FILE, name, about | {"tables": tables})


if __name__ == "__main__":
    main(sys.argv[1:])
