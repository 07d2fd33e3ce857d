"""A sparse solver and its dictionary as one layer."""

from typing import Literal

from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.tensors import TensorLike, as_tensor
from torchsep.operators.convolution import Convolution
from torchsep.sparse.base import SparseSolver


class SparseCoding(nn.Module):
    """Code features on a dictionary that the layer owns, so that it fits in `nn.Sequential`.

    The input is `(batch, channels, *positions)`, and the codes are `(batch, atoms, *positions)`.

    Args:
        solver: A sparse solver, classical or unrolled.
        dictionary: `(channels, atoms)` codes the channels at each position by themselves.
            `(channels, atoms, taps)` or `(channels, atoms, height, width)` is a `Convolution`.
            The layer keeps a copy.
        learn: Make the dictionary a parameter. Its atoms are then used at unit norm, since
            training could otherwise dodge the penalty by inflating them.
        output: Return the "codes", or the "reconstruction" of the input from them.
    """

    dictionary: Tensor

    def __init__(
        self,
        solver: SparseSolver,
        dictionary: TensorLike,
        *,
        learn: bool = False,
        output: Literal["codes", "reconstruction"] = "codes",
    ) -> None:
        super().__init__()
        if not isinstance(solver, SparseSolver):
            raise TypeError(f"solver must be a sparse solver such as ISTA(), not {solver!r}")
        entries = as_tensor("dictionary", dictionary).detach().clone()
        if entries.ndim not in (2, 3, 4):
            raise ValueError(
                "dictionary must have shape (channels, atoms), with one or two more dimensions "
                f"for a convolution, not {tuple(entries.shape)}"
            )
        if not (entries.is_floating_point() or entries.is_complex()):
            entries = entries.float()
        self.solver = solver
        self.learn = checks.flag("learn", learn)
        self.output = checks.choice("output", output, ("codes", "reconstruction"))
        if learn:
            self.dictionary = nn.Parameter(entries)
        else:
            self.register_buffer("dictionary", entries)

    def atoms(self) -> Tensor:
        """The dictionary as the layer uses it."""
        if not self.learn:
            return self.dictionary
        others = (0, *range(2, self.dictionary.ndim))
        size = self.dictionary.numel() // self.dictionary.shape[1]
        return self.dictionary / (safe.rms(self.dictionary, others) * size**0.5)

    def forward(self, x: Tensor) -> Tensor:
        """Return the codes of `x`, or its reconstruction."""
        atoms = self.atoms()
        pointwise = atoms.ndim == 2
        if x.ndim < 2 or x.shape[1] != atoms.shape[0] or not (pointwise or x.ndim == atoms.ndim):
            positions = ("...", "time", "height, width")[atoms.ndim - 2]
            raise ValueError(
                f"x must have shape (batch, {atoms.shape[0]}, {positions}), not {tuple(x.shape)}"
            )
        if pointwise:
            codes = self.solver(x.movedim(1, -1), atoms)
            if self.output == "codes":
                return codes.movedim(-1, 1)
            return (codes @ atoms.mT.to(codes.dtype)).movedim(-1, 1)
        operator = Convolution(atoms)
        codes = self.solver(x, operator)
        return codes if self.output == "codes" else operator(codes)
