"""Benchmarks of pyomo_cvarcut and its peers. Run `python -m benchmarks --help`."""
