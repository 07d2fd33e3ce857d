"""The user's own problems and answers."""

import torch

from torchsep.io.formats.arrays import read_named
from torchsep.training.batches import Batch, MixtureBatch, SparseBatch
from torchsep.training.data.drawn import SPLITS, DrawnData, divide_between_splits
from torchsep.training.data.random import Random
from torchsep.training.data.sparse_data import to_training_dtype


class ExampleData(DrawnData):
    """Problems with known answers from an `.npz` or `.mat` file, with three arrays,
    which must be named `x`, `A` and `sources`:

    - For a sparse solver, `x (count, n)`, `sources (count, m)`, and `A (n, m)` or `(count, n, m)`.
    - For an ICA solver, `x (count, n, time)`, `sources (count, n, time)`, and `A (n, n)` or
      `(count, n, n)`.

    A fixed shuffle divides the examples between the splits, and a batch is a random sample of its
    split.

    Args:
        path: The file.
        held_out: The share of the examples that validates, and the share that tests.
        batch_size: The examples in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        path: str,
        *,
        held_out: float = 0.1,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 8,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        arrays = read_named(path, ("x", "A", "sources"))
        self._arrays = x, A, sources = [to_training_dtype(array) for array in arrays]
        fits = x.ndim == sources.ndim in (2, 3) and len(x) == len(sources) >= len(SPLITS)
        if not (
            fits
            and x.shape[2:] == sources.shape[2:]
            and A.shape in [(*count, x.shape[1], sources.shape[1]) for count in ([], [len(x)])]
        ):
            raise ValueError(
                f"{path} has x {tuple(x.shape)}, A {tuple(A.shape)} and sources "
                f"{tuple(sources.shape)}; they must be (count, n), (n, m) and (count, m), or with "
                "a last dimension of time for ICA, for at least 3 examples"
            )
        self._members = divide_between_splits(len(x), held_out)

    def _draw(self, random: Random, split: str) -> Batch:
        members = torch.from_numpy(self._members[split])
        chosen = members[random.uniform(len(members)).argsort()[: self.batch_size].cpu()]
        x, A, sources = self._arrays
        x, A, sources = (
            part.to(random.device)
            for part in (x[chosen], A[chosen] if A.ndim == 3 else A, sources[chosen])
        )
        if x.ndim == 2:
            return SparseBatch(x, A, sources)
        spread = sources.std(-1, keepdim=True).clamp(min=torch.finfo().tiny)
        return MixtureBatch(x, A * spread.mT, sources / spread)
