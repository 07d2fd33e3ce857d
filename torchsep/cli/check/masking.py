"""A mask as a solver of one step, so that it takes the same trials as the other networks."""

from torch import Tensor, nn

from torchsep.core import safe
from torchsep.core.binding import read_batch
from torchsep.core.schedule import Knob, Layer
from torchsep.core.solution import Solution
from torchsep.core.solver import Solver
from torchsep.priors import calls

Spectra = tuple[Tensor]


class Masking(Solver[Spectra, Spectra]):
    def __init__(self, prior: nn.Module) -> None:
        super().__init__(1, 0, prior)

    def solve(self, x: Tensor) -> Solution:
        return self._solve_batch(read_batch(x=(x, "bins", "frames")), lambda x: (x,), Solution)

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {}

    def _start(self, problem: Spectra) -> Spectra:
        return problem

    def _step(self, problem: Spectra, state: Spectra, layer: Layer) -> Spectra:
        assert layer.prior is not None
        power = safe.squared(problem[0])
        return (problem[0] * calls.call(layer.prior, power, power),)

    def _status(self, problem: Spectra, previous: Spectra, state: Spectra) -> Tensor:
        raise NotImplementedError("a mask is only run the fixed way")
