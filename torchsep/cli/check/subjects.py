"""Every solver and shipped network, with its problem. The contract suite reads this list too."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchsep.blind.factors.archetypes import ArchetypalAnalysis
from torchsep.blind.factors.dictionary import DictionaryLearning
from torchsep.blind.factors.nmf import NMF
from torchsep.blind.factors.robust_pca import RobustPCA
from torchsep.blind.ica.nonnegative import NonNegativeICA
from torchsep.blind.ica.relative_newton import RelativeNewtonICA
from torchsep.blind.rooms.fca import FCA
from torchsep.blind.rooms.iva import IVA
from torchsep.blind.rooms.wpe import WPE
from torchsep.cli.check import problems
from torchsep.cli.check.masking import Masking
from torchsep.core.solver import Solver
from torchsep.imaging.plug_and_play import PlugAndPlay
from torchsep.io.shipped import pretrained
from torchsep.nonlinear.gauss_newton import GaussNewton
from torchsep.nonlinear.gradient_descent import GradientDescent
from torchsep.nonlinear.levenberg_marquardt import LevenbergMarquardt
from torchsep.nonlinear.newton import Newton
from torchsep.sparse.emmap import EMMAP
from torchsep.sparse.exhaustive import ExhaustiveMAP
from torchsep.sparse.iht import IHT
from torchsep.sparse.irls import IRLS
from torchsep.sparse.ista import ISTA
from torchsep.sparse.nnls import NNLS
from torchsep.sparse.sunsal import SUnSAL
from torchsep.sparse.vamp import VAMP


class Subject(NamedTuple):
    """A solver's class or a network's name, and the quality in dB that it must reach."""

    solver: type[Solver] | str
    problem: Callable[[], problems.Problem]
    least: float
    options: Mapping[str, Any] = {}

    @property
    def name(self) -> str:
        return self.solver if isinstance(self.solver, str) else self.solver.__name__

    def build(self) -> Solver:
        if isinstance(self.solver, str):
            net = pretrained(self.solver)
            return net if isinstance(net, Solver) else Masking(net)
        return self.solver(**self.options)


SOLVERS = (
    Subject(ISTA, problems.spiky, 15),
    Subject(IHT, problems.spiky, 40, {"sparsity": 10}),
    Subject(IRLS, problems.spiky, 30),
    Subject(VAMP, problems.spiky, 40),
    Subject(EMMAP, problems.spiky, 40),
    Subject(ExhaustiveMAP, problems.few, 35),
    Subject(NNLS, problems.nonnegative, 25),
    Subject(SUnSAL, problems.materials, 15),
    Subject(ArchetypalAnalysis, problems.scene, 15, {"n_components": 3, "restarts": 2}),
    Subject(NMF, problems.parts, 25, {"n_components": 3}),
    Subject(DictionaryLearning, problems.coded, 12, {"n_components": 6}),
    Subject(RobustPCA, problems.spoiled, 50),
    Subject(RelativeNewtonICA, problems.peaked, 40),
    Subject(NonNegativeICA, problems.positive, 20),
    Subject(IVA, problems.room, 15),
    Subject(FCA, problems.crowd, 8, {"n_components": 3}),
    Subject(WPE, problems.echoes, 12),
    Subject(PlugAndPlay, problems.blurred, 25),
    Subject(GradientDescent, problems.curves, 50),
    Subject(Newton, problems.curves, 50),
    Subject(GaussNewton, problems.curves, 50),
    Subject(LevenbergMarquardt, problems.curves, 50),
    Subject(LevenbergMarquardt, problems.chain, 50),
)
NETWORKS = (
    Subject("alista-general", problems.spiky, 30),
    Subject("alista-spiky", problems.spiky, 30),
    Subject("emmap-spiky", problems.spiky, 30),
    Subject("irls-general", problems.spiky, 30),
    Subject("irls-spiky", problems.spiky, 30),
    Subject("vamp-clustered", problems.spiky, 30),
    Subject("vamp-correlated", problems.spiky, 30),
    Subject("ista-nonnegative", problems.noiseless, 10),
    Subject("unmix-spectra", problems.library, 10),
    Subject("relative-newton-spiky", problems.peaked, 40),
    Subject("nonnegative-ica", problems.uniform, 15),
    Subject("speech-room", problems.room, 12),
    Subject("speech-crowd", problems.crowd, 8),
    Subject("speech-mask", problems.hiss, 7),
    Subject("speech-panned", problems.panned, 10),
    Subject("image-general", problems.blurred, 25),
    Subject("image-general-2", problems.blurred, 25),
    Subject("lm-peaks", problems.curves, 40),
)
