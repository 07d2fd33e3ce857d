"""Source separation and sparse recovery as PyTorch modules, classical or unrolled.

Names are imported on first use, so that the command line starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchsep import metrics as metrics
    from torchsep import sklearn as sklearn
    from torchsep import training as training
    from torchsep.core.solution import ConvergenceWarning as ConvergenceWarning
    from torchsep.core.solution import Solution as Solution
    from torchsep.core.solution import Status as Status
    from torchsep.core.solver import Solver as Solver
    from torchsep.ica.mixing import estimate_mixing as estimate_mixing
    from torchsep.ica.nonnegative import NonNegativeICA as NonNegativeICA
    from torchsep.ica.relative_newton import RelativeNewtonICA as RelativeNewtonICA
    from torchsep.ica.solution import ICASolution as ICASolution
    from torchsep.io.shipped import list_pretrained as list_pretrained
    from torchsep.io.shipped import pretrained as pretrained
    from torchsep.io.weights import load as load
    from torchsep.io.weights import save as save
    from torchsep.linalg.convolution import Convolution as Convolution
    from torchsep.linalg.lstsq import lstsq as lstsq
    from torchsep.linalg.matrix_operator import as_operator as as_operator
    from torchsep.linalg.operator import Operator as Operator
    from torchsep.nonlinear.gauss_newton import GaussNewton as GaussNewton
    from torchsep.nonlinear.gradient_descent import GradientDescent as GradientDescent
    from torchsep.nonlinear.levenberg_marquardt import LevenbergMarquardt as LevenbergMarquardt
    from torchsep.nonlinear.newton import Newton as Newton
    from torchsep.nonlinear.solution import LeastSquaresSolution as LeastSquaresSolution
    from torchsep.signals.separate import separate as separate
    from torchsep.sparse.emmap import EMMAP as EMMAP
    from torchsep.sparse.exhaustive import ExhaustiveMAP as ExhaustiveMAP
    from torchsep.sparse.iht import IHT as IHT
    from torchsep.sparse.irls import IRLS as IRLS
    from torchsep.sparse.ista import ISTA as ISTA
    from torchsep.sparse.layer import SparseCoding as SparseCoding
    from torchsep.sparse.vamp import VAMP as VAMP

_HOMES = {
    "ConvergenceWarning": "core.solution",
    "Solution": "core.solution",
    "Status": "core.solution",
    "Solver": "core.solver",
    "lstsq": "linalg.lstsq",
    "Operator": "linalg.operator",
    "as_operator": "linalg.matrix_operator",
    "Convolution": "linalg.convolution",
    "EMMAP": "sparse.emmap",
    "ExhaustiveMAP": "sparse.exhaustive",
    "IHT": "sparse.iht",
    "IRLS": "sparse.irls",
    "ISTA": "sparse.ista",
    "VAMP": "sparse.vamp",
    "SparseCoding": "sparse.layer",
    "ICASolution": "ica.solution",
    "NonNegativeICA": "ica.nonnegative",
    "RelativeNewtonICA": "ica.relative_newton",
    "estimate_mixing": "ica.mixing",
    "LeastSquaresSolution": "nonlinear.solution",
    "GaussNewton": "nonlinear.gauss_newton",
    "GradientDescent": "nonlinear.gradient_descent",
    "LevenbergMarquardt": "nonlinear.levenberg_marquardt",
    "Newton": "nonlinear.newton",
    "separate": "signals.separate",
    "load": "io.weights",
    "save": "io.weights",
    "list_pretrained": "io.shipped",
    "pretrained": "io.shipped",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("metrics", "training", "sklearn"):
        return import_module(f"torchsep.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsep' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"torchsep.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "metrics", "sklearn", "training"]
