import os
from pathlib import Path

import pytest
import torch

# Test problems are small, and parallel workers would fight over the cores.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which the repository does not hold."""
    folder = os.environ.get("TORCHSEP_DATA")
    if not folder:
        pytest.skip("TORCHSEP_DATA is not set to the folder of public data (docs/benchmarks.md)")
    return Path(folder)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
