import gc
import os

# Test processes run side by side, and the tests' own BLAS threads would fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    # Spares the garbage collector from walking the libraries and tests again.
    gc.freeze()
