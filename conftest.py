import gc
import os

# Test processes run side by side, and the tests' own BLAS threads would fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    # Otherwise each full collection walks all the imported libraries and the tests.
    gc.freeze()
