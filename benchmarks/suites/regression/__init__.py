"""For contributors: has a change made anything slower?"""

from benchmarks.suites.regression import accelerators, race, rates, release

PARTS = {
    "release": release.run,
    "accelerators": accelerators.run,
    "race": race.run,
    "rates": rates.run,
}
