"""Each hot path beside its peer, in one run. ``make bench ARGS=lz77`` runs one group."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
