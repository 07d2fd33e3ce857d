"""Source separation and sparse recovery as PyTorch modules, classical or unrolled.

Names are imported on first use, so that the command line starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchsep.core import VERSION as _VERSION

__version__ = _VERSION

if TYPE_CHECKING:
    from torchsep import extend as extend
    from torchsep import metrics as metrics
    from torchsep import mne as mne
    from torchsep import operators as operators
    from torchsep import priors as priors
    from torchsep import sklearn as sklearn
    from torchsep import training as training
    from torchsep.blind.factors.archetypes import ArchetypalAnalysis as ArchetypalAnalysis
    from torchsep.blind.factors.archetypes import ArchetypalSolution as ArchetypalSolution
    from torchsep.blind.factors.dictionary import DictionaryLearning as DictionaryLearning
    from torchsep.blind.factors.dictionary import DictionarySolution as DictionarySolution
    from torchsep.blind.factors.nmf import NMF as NMF
    from torchsep.blind.factors.nmf import NMFSolution as NMFSolution
    from torchsep.blind.factors.robust_pca import RobustPCA as RobustPCA
    from torchsep.blind.factors.robust_pca import RobustPCASolution as RobustPCASolution
    from torchsep.blind.ica.nonnegative import NonNegativeICA as NonNegativeICA
    from torchsep.blind.ica.relative_newton import RelativeNewtonICA as RelativeNewtonICA
    from torchsep.blind.ica.solution import ICASolution as ICASolution
    from torchsep.blind.mixing import estimate_mixing as estimate_mixing
    from torchsep.blind.rooms.fca import FCA as FCA
    from torchsep.blind.rooms.fca import FCASolution as FCASolution
    from torchsep.blind.rooms.iva import IVA as IVA
    from torchsep.blind.rooms.iva import IVASolution as IVASolution
    from torchsep.blind.rooms.wpe import WPE as WPE
    from torchsep.blind.rooms.wpe import WPESolution as WPESolution
    from torchsep.core.solution import ConvergenceWarning as ConvergenceWarning
    from torchsep.core.solution import Solution as Solution
    from torchsep.core.solution import Status as Status
    from torchsep.core.solver import Solver as Solver
    from torchsep.imaging.plug_and_play import ImageSolution as ImageSolution
    from torchsep.imaging.plug_and_play import PlugAndPlay as PlugAndPlay
    from torchsep.io.registry import register as register
    from torchsep.io.shipped import list_pretrained as list_pretrained
    from torchsep.io.shipped import pretrained as pretrained
    from torchsep.io.weights import load as load
    from torchsep.io.weights import save as save
    from torchsep.linalg.lstsq import lstsq as lstsq
    from torchsep.nonlinear.gauss_newton import GaussNewton as GaussNewton
    from torchsep.nonlinear.gradient_descent import GradientDescent as GradientDescent
    from torchsep.nonlinear.levenberg_marquardt import LevenbergMarquardt as LevenbergMarquardt
    from torchsep.nonlinear.newton import Newton as Newton
    from torchsep.nonlinear.solution import LeastSquaresSolution as LeastSquaresSolution
    from torchsep.nonlinear.terms.terms import Terms as Terms
    from torchsep.operators.base import Operator as Operator
    from torchsep.operators.convolution import Convolution as Convolution
    from torchsep.operators.matrix import as_operator as as_operator
    from torchsep.signals.enhance import enhance as enhance
    from torchsep.signals.restore import restore as restore
    from torchsep.signals.separate import separate as separate
    from torchsep.sparse.emmap import EMMAP as EMMAP
    from torchsep.sparse.exhaustive import ExhaustiveMAP as ExhaustiveMAP
    from torchsep.sparse.iht import IHT as IHT
    from torchsep.sparse.irls import IRLS as IRLS
    from torchsep.sparse.ista import ISTA as ISTA
    from torchsep.sparse.layer import SparseCoding as SparseCoding
    from torchsep.sparse.nnls import NNLS as NNLS
    from torchsep.sparse.posterior import EMMAPSolution as EMMAPSolution
    from torchsep.sparse.posterior import VAMPSolution as VAMPSolution
    from torchsep.sparse.sunsal import SUnSAL as SUnSAL
    from torchsep.sparse.vamp import VAMP as VAMP

_HOMES = {
    "ConvergenceWarning": "core.solution",
    "Solution": "core.solution",
    "Status": "core.solution",
    "Solver": "core.solver",
    "lstsq": "linalg.lstsq",
    "Operator": "operators.base",
    "as_operator": "operators.matrix",
    "Convolution": "operators.convolution",
    "EMMAP": "sparse.emmap",
    "ExhaustiveMAP": "sparse.exhaustive",
    "IHT": "sparse.iht",
    "IRLS": "sparse.irls",
    "ISTA": "sparse.ista",
    "ImageSolution": "imaging.plug_and_play",
    "PlugAndPlay": "imaging.plug_and_play",
    "NNLS": "sparse.nnls",
    "SUnSAL": "sparse.sunsal",
    "EMMAPSolution": "sparse.posterior",
    "VAMPSolution": "sparse.posterior",
    "VAMP": "sparse.vamp",
    "SparseCoding": "sparse.layer",
    "ArchetypalAnalysis": "blind.factors.archetypes",
    "ArchetypalSolution": "blind.factors.archetypes",
    "DictionaryLearning": "blind.factors.dictionary",
    "DictionarySolution": "blind.factors.dictionary",
    "NMF": "blind.factors.nmf",
    "NMFSolution": "blind.factors.nmf",
    "RobustPCA": "blind.factors.robust_pca",
    "RobustPCASolution": "blind.factors.robust_pca",
    "FCA": "blind.rooms.fca",
    "FCASolution": "blind.rooms.fca",
    "IVA": "blind.rooms.iva",
    "IVASolution": "blind.rooms.iva",
    "WPE": "blind.rooms.wpe",
    "WPESolution": "blind.rooms.wpe",
    "ICASolution": "blind.ica.solution",
    "NonNegativeICA": "blind.ica.nonnegative",
    "RelativeNewtonICA": "blind.ica.relative_newton",
    "estimate_mixing": "blind.mixing",
    "LeastSquaresSolution": "nonlinear.solution",
    "GaussNewton": "nonlinear.gauss_newton",
    "GradientDescent": "nonlinear.gradient_descent",
    "LevenbergMarquardt": "nonlinear.levenberg_marquardt",
    "Terms": "nonlinear.terms.terms",
    "Newton": "nonlinear.newton",
    "separate": "signals.separate",
    "enhance": "signals.enhance",
    "restore": "signals.restore",
    "register": "io.registry",
    "load": "io.weights",
    "save": "io.weights",
    "list_pretrained": "io.shipped",
    "pretrained": "io.shipped",
}
_PACKAGES = ("extend", "metrics", "mne", "operators", "priors", "sklearn", "training")
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"torchsep.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsep' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"torchsep.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
