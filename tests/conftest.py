import gc
import os

import torch

# Importing these registers a device for the whole process, so test_simulated gives them their own.
collect_ignore = ["devices/simulated.py", "devices/on_simulated.py"]

# Parallel test workers share the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    # Each full collection would otherwise walk through all of torch and all the tests.
    gc.freeze()
