import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchsep as ts
from torchsep.training import UnrolledModule


def spoiled(count):
    low_rank = torch.randn(count, 20, 2) @ torch.randn(count, 2, 20)
    return low_rank + 5 * torch.randn_like(low_rank) * (torch.rand_like(low_rank) < 0.1), low_rank


def settled(solver):
    """The target is the solver's own answer after more steps."""

    def draw(count):
        x = torch.rand(count, 10, 4) @ (torch.rand(count, 4, 12) - 0.6).relu()
        return x, solver.solve(x).value

    return solver, draw


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("solver", "draw"),
    [
        settled(ts.NMF(4, max_iter=8)),
        settled(ts.DictionaryLearning(4, max_iter=8)),
        (ts.RobustPCA(2), spoiled),
    ],
    ids=["NMF", "DictionaryLearning", "RobustPCA"],
)
def test_training_lowers_the_error_of_a_few_layers(solver, draw):
    (x, target), net = draw(32), solver.unroll(3)
    before = (net(x) - target).norm()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=15, accelerator="cpu", **quiet)
    trainer.fit(UnrolledModule.from_solver(net), DataLoader(TensorDataset(x, target), 32))
    assert (net(x) - target).norm() < 0.99 * before
