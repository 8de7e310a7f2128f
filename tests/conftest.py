import os

# Test processes run side by side, and BLAS threads that share a core all but stop.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_make_parametrize_id(val, argname):
    # Compressed bytes hold a timestamp, and parallel workers must agree on test names.
    return argname if isinstance(val, bytes) else None
