"""The sizes of problem that a trained network serves, of which it can warn without any value."""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from torchsep.core.binding import Batch


class Scope(NamedTuple):
    """Far outside these limits, a network is much worse than what it advises.

    Attributes:
        name: The network's.
        instead: What to use outside the limits.
        limits: The least and the most of some of `sizes_of`, by their names.
    """

    name: str
    instead: str
    limits: Mapping[str, tuple[float, float]]

    def check(self, batch: Batch, components: int | None) -> None:
        sizes = sizes_of(batch, components)
        for size, (least, most) in self.limits.items():
            if sizes[size] < least:
                _warn(self.name, f"fewer than {least}", size, self.instead)
            elif sizes[size] > most:
                _warn(self.name, f"more than {most}", size, self.instead)


def sizes_of(batch: Batch, components: int | None) -> dict[str, float]:
    """Of one item. A blind solver's sources are its `components`, or as many as its channels."""
    shape = next(iter(batch.data.values())).shape[1:]
    sources = math.prod(batch.value_shape) if batch.value_shape else components or shape[0]
    return {
        "sources": sources,
        "observations": math.prod(shape),
        "observations per source": math.prod(shape) / sources,
    }


def _warn(name: str, amount: str, size: str, instead: str) -> None:
    warnings.warn(
        f"{name} was not trained for {amount} {size}, and may be far off; use {instead}. If you "
        "have trained it further for such sizes, set its scope to None",
        stacklevel=4,
    )


# As `torch.compiler.assume_constant_result`, but without loading the compiler: a trace runs it.
_warn._dynamo_marked_constant = True  # type: ignore[attr-defined]
