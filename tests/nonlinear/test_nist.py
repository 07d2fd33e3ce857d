import os
from pathlib import Path

import pytest

import torchsep as ts
from tests import nist

PATHS = sorted(Path(os.environ.get("TORCHSEP_DATA", "")).glob("nist_nonlinear/*.dat"))


@pytest.mark.parametrize("path", PATHS or [None], ids=lambda path: path and path.stem)
def test_certified_values_from_both_starts(path, data_dir):
    problem = nist.nonlinear(path)
    solution = ts.LevenbergMarquardt().solve(
        problem.residual(), problem.starts, problem.x[None], problem.y[None]
    )
    assert solution.converged.all()
    assert nist.digits(solution.value, problem.certified) >= 6
    # Lanczos1's residuals are 1e-13 of its data, which float64 holds to 1e-16: three digits.
    wanted = 2.8 if path.stem == "Lanczos1" else 4
    assert nist.digits(solution.standard_errors, problem.deviations) >= wanted
