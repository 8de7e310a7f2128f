"""Run the benchmarks and print Markdown tables. Diagnostics go to standard error."""

import argparse
import re
import shlex
import sys

from benchmarks import machine, report, results
from benchmarks.bench import Bench
from benchmarks.suites import analysis, floors, kinds, regression, rivals, scale
from benchmarks.timing import warm_up

SUITES = {
    "rivals": rivals,
    "scale": scale,
    "kinds": kinds,
    "analysis": analysis,
    "floors": floors,
    "regression": regression,
}
PARTS = {
    f"{name}:{part}": run
    for name, suite in SUITES.items()
    for part, run in suite.PARTS.items()
}


def parts_of(name: str) -> list[str]:
    """All of a suite, or the one that is named as `suite:part`."""
    return [part for part in PARTS if name in (part, part.partition(":")[0])]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="\n".join(
            f"{name}: {suite.__doc__.splitlines()[0]}\n"
            f"  parts: {', '.join(suite.PARTS)}"
            for name, suite in SUITES.items()
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite[:part]", help="default all")
    add(
        "--seeds",
        type=int,
        nargs="+",
        default=[0],
        help="default 0; each table says which it uses",
    )
    add("--cap", type=float, help="seconds for each solve; default: set by each row")
    add("--only", default="", metavar="REGEX", help='rows to run, e.g. "long-short"')
    add(
        "--workloads",
        metavar="MODULE",
        help="its workloads() replace those of regression:release and :accelerators",
    )
    add("--quick", action="store_true", help="small sizes, to try the harness")
    add("--save", action="store_true", help=f"record each part in {results.FILE.name}")
    options = parser.parse_args(arguments)
    for name in options.suites:
        if not parts_of(name):
            parser.error(f"no suite or part {name!r}; the parts are {', '.join(PARTS)}")
    if options.cap is not None and options.cap <= 0:
        parser.error("--cap must be positive")
    if options.save and (options.quick or options.only or options.workloads):
        parser.error(
            "--save records whole parts, so not with --quick, --only or --workloads"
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
    warm_up()
    for part in (part for name in options.suites or SUITES for part in parts_of(name)):
        PARTS[part](bench)
        tables = report.take_tables()
        if options.save:
            results.save(results.FILE, part, about | {"tables": tables})


if __name__ == "__main__":
    main(sys.argv[1:])
