import os
from pathlib import Path

import pytest
import torch

from torchsep.cli import main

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


@pytest.fixture
def torchsep(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and returns what it printed.

    With `error`, the command must fail with one line that holds that text.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")

    def run(line, error=None):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert (code != 0) == (error is not None), printed.err
        if error is not None:
            (message,) = [text for text in printed.err.splitlines() if "error" in text]
            assert error in message
            assert "Traceback" not in printed.err
        return printed.out + printed.err

    return run


@pytest.fixture
def tf32():
    """As most people who train have it."""
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")
