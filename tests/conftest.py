import os

os.environ["MPLBACKEND"] = "Agg"
# Parallel workers inherit this. Their BLAS pools would otherwise spin against one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
