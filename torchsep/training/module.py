"""The LightningModule that trains any unrolled solver."""

import copy
import math
from typing import Any, Literal, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchsep.core import checks
from torchsep.core.solver import Solver
from torchsep.core.tensors import epsilon, full_precision
from torchsep.io.weights import describe, solver_class
from torchsep.training.batches import Batch, batch_type

FORMAT_KEY, FORMAT_VERSION = "torchsep_format_version", 1

# The loss on every layer weighs each by this factor of the next, so that the last matters most.
_DISCOUNT = 0.5
_FINAL_RATE = 0.02


class UnrolledModule(LightningModule):
    """Train an unrolled solver by Adam, at a rate that falls along a cosine.

    The loss is the error in dB: the NMSE of the sources or the fitted curve, or the interference
    for ICA. `net` is the solver, and calling the module calls it.

    Args:
        solver: The name of the solver's class, such as "EMMAP".
        layers: The number of unrolled steps.
        options: The solver's constructor arguments.
        loss: Judge the "last" layer's answer, or "all", the later ones weighing more.
        average: Average a batch's errors as "power", which attends to the worst items, or as
            "decibels", which attends to the typical one.
        learning_rate: Adam's first step size.
        grow_every: Start with one layer and add one every so many steps; 0 trains all at once.
        checkpoint: Recompute the layers in the backward pass, to save memory.
    """

    def __init__(
        self,
        solver: str,
        layers: int,
        options: dict[str, Any] | None = None,
        *,
        loss: Literal["last", "all"] = "last",
        average: Literal["power", "decibels"] = "power",
        learning_rate: float = 0.02,
        grow_every: int = 0,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        classical = solver_class(solver)(**(options or {}))
        self.net = classical.unroll(layers, checkpoint=checkpoint)
        self.loss = checks.choice("loss", loss, ("last", "all"))
        self.average = checks.choice("average", average, ("power", "decibels"))
        self.learning_rate = checks.number("learning_rate", learning_rate, above=0)
        self.grow_every = checks.integer("grow_every", grow_every, least=0)
        self.metrics = nn.ModuleDict(batch_type(self.net).metrics())
        # The checked values are plain ones, which load with weights_only=True.
        self.save_hyperparameters(
            {
                "solver": type(self.net).__name__,
                "layers": self.net.max_iter,
                "options": {name: getattr(classical, name) for name in options or {}},
                "loss": self.loss,
                "average": self.average,
                "learning_rate": self.learning_rate,
                "grow_every": self.grow_every,
                "checkpoint": self.net._checkpoint,
            }
        )

    @classmethod
    def from_solver(cls, net: Solver, **training: Any) -> Self:
        """A module that trains the unrolled solver `net` in place, from its present weights."""
        if not isinstance(net, Solver) or net.schedule is None:
            raise TypeError("net must be an unrolled solver, such as EMMAP().unroll(layers=6)")
        name, options = describe(net)
        module = cls(name, net.max_iter, options, checkpoint=net._checkpoint, **training)
        module.net = net
        return module

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.net(*args, **kwargs)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        net = self.net
        if self.grow_every:
            net = copy.copy(net)
            net.max_iter = min(net.max_iter, 1 + self.global_step // self.grow_every)
        solution = self._checked(batch).solve(net, history=self.loss == "all")
        with full_precision(self.device):
            steps = solution.value[None] if solution.history is None else solution.history
            errors = batch.errors(steps) + epsilon(steps) ** 2
            errors = errors.mean(1, keepdim=True) if self.average == "power" else errors
            weights = _DISCOUNT ** torch.arange(len(steps) - 1, -1, -1, device=self.device)
            loss = 10 * (errors.log10().mean(1) * weights).sum() / weights.sum()
        self.log("loss", loss, prog_bar=True, batch_size=len(batch[0]))
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        self._score(batch, "val")

    def test_step(self, batch: Batch, index: int) -> None:
        self._score(batch, "test")

    def _score(self, batch: Batch, split: str) -> None:
        solution = self._checked(batch).solve(self.net)
        for rank, (name, metric) in enumerate(self.metrics.items()):
            metric.update(*batch.compared(name, solution))  # type: ignore[operator]
            self.log(f"{split}_{name}", metric, prog_bar=rank == 0, batch_size=len(batch[0]))  # type: ignore[arg-type]

    def _checked(self, batch: Batch) -> Batch:
        if not isinstance(batch, wanted := batch_type(self.net)):
            raise TypeError(
                f"{type(self.net).__name__} trains on a {wanted.__name__}, but the data module "
                f"gives a {type(batch).__name__}"
            )
        return batch

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One overflowing item must not turn the weights, and so the whole run, into NaN.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        total = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            cosine = (1 + math.cos(math.pi * min(step / total, 1))) / 2 if total > 0 else 1
            return _FINAL_RATE + (1 - _FINAL_RATE) * cosine

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, rate)
        return [optimiser], [{"scheduler": scheduler, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get(FORMAT_KEY, 0) > FORMAT_VERSION:
            raise ValueError("the checkpoint is of a newer format; upgrade torchsep")
