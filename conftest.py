import os

# Test processes run side by side, and BLAS threads that share a core all but stop.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
