"""The data and the models of the benchmarks and the tests, a file for each kind.

Most builders take two sizes and a seed. None uses a private name of the package, so
an earlier release can solve them too.
"""
