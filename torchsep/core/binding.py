"""A call's data as a flat batch, from which items with NaN are refused or set aside."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.batch import flatten_batch
from torchsep.core.tensors import as_floating


class Batch(NamedTuple):
    """The data of a call, ready for `Solver._solve_batch`. `read_batch` makes one.

    Attributes:
        data: The arguments by name, each `(items, ...)`, or `(1, ...)` if the items share it.
        shape: The user's batch dimensions.
        device: Where the data are.
        precision: The real dtype that the answers get.
        value_shape: The shape of one item's answer, if `_finish` gives it flat.
        failed: `(items,)`; those whose other inputs held NaN or Inf, and have been replaced.
    """

    data: Mapping[str, Tensor]
    shape: tuple[int, ...]
    device: torch.device
    precision: torch.dtype
    value_shape: tuple[int, ...] | None = None
    failed: Tensor | None = None

    def check(self) -> None:
        """Refuse NaN and Inf, by the argument's name and the user's index."""
        for name, flat in self.data.items():
            shape = self.shape if len(flat) == torch.Size(self.shape).numel() else ()
            checks.finite(name, flat.reshape((*shape, *flat.shape[1:])))

    def without_failures(self) -> "Batch":
        """With zeros for the items that hold NaN or Inf, which would spoil shared gradients."""
        data, failed = {}, self.failed
        for name, flat in self.data.items():
            data[name], spoiled = safe.without_failures(flat)
            failed = spoiled if failed is None else failed | spoiled
        return self._replace(data=data, failed=failed)


def read_batch(**arguments: tuple[Any, ...]) -> Batch:
    """Bring a call's arguments to one device, one precision and one batch dimension.

    Give each as its value and the names of one item's dimensions, as in
    `read_batch(x=(x, "channels", "time"))`. Any dimensions before those are the batch's, and
    broadcast. Errors name the argument.
    """
    tensors, precision = as_floating(**{name: value for name, (value, *_) in arguments.items()})
    given = dict(zip(arguments, tensors, strict=True))
    ranks = {name: len(argument) - 1 for name, argument in arguments.items()}
    for name, (_, *dimensions) in arguments.items():
        checks.dimensions(name, given[name], *dimensions)
    shape = checks.batch_shape(**{n: t.shape[: t.ndim - ranks[n]] for n, t in given.items()})
    data = {name: flatten_batch(tensor, shape, ranks[name]) for name, tensor in given.items()}
    return Batch(data, shape, tensors[0].device, precision)
