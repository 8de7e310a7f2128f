"""How far is each call from the least that its job could take?"""

from benchmarks.suites.floors import calls, sources, spellings, tenfold

PARTS = {
    "spellings": spellings.run,
    "sources": sources.run,
    "kinds": calls.on_each_kind,
    "functions": calls.of_each_function,
    "solvers": calls.on_each_solver,
    "tenfold": tenfold.run,
}
