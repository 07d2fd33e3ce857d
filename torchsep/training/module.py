"""The LightningModule that trains any unrolled solver."""

import warnings
from typing import Any, Literal, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchsep.core import checks
from torchsep.core.precision import full_precision, guard_backward
from torchsep.core.solver import Solver, classical_view, training_view, unroll_arguments
from torchsep.core.tensors import epsilon
from torchsep.io import registry
from torchsep.training.batches import as_batch, make_metrics
from torchsep.training.data.drawn import real_items
from torchsep.training.optimiser import along_cosine, make_optimiser

FORMAT_KEY, FORMAT_VERSION = "torchsep_format_version", 2

# The loss on every layer weighs each by this factor of the next, so that the last matters most.
_DISCOUNT = 0.5
_GOLDEN = (5**0.5 - 1) / 2


class _Unrolled(str):
    """Carries an existing network through the constructor, whose signature configs must see."""

    net: Solver


class UnrolledModule(LightningModule):
    """Train an unrolled solver by Adam, at a rate that falls along a cosine.

    The loss is the error in dB: the NMSE of the sources or the fitted curve, or the interference
    for ICA. `net` is the solver, and calling the module calls it.

    It trains on the data modules of this package, and on any loader of tuples `(*inputs, target)`,
    such as `(x, A, s)`, for which the solver is called on the inputs.

    Args:
        solver: The name of the solver's class, such as "EMMAP", or one given to `ts.register`.
        layers: The number of unrolled steps.
        options: The solver's constructor arguments. A `prior` is a module, a class's name, or
            `{"class": name, "options": {...}}`.
        loss: Judge the "last" layer's answer, or "all", the later ones weighing more.
        average: Average a batch's errors as "power", which attends to the worst items, or as
            "decibels", which attends to the typical one.
        learning_rate: Adam's first step size.
        grow_every: Start with one layer and add one every so many steps; 0 trains all at once.
        checkpoint: Recompute the layers in the backward pass, to save memory.
        share_prior: All layers use one prior; otherwise each trains its own copy.
        matrix_learning_rate: If given, the weights of a prior's linear and convolutional layers are
            trained by Muon at this rate, which takes several times fewer steps. Try 0.02.
        adaptive: Let a small network adjust each layer's values for each item; see `unroll`.
        truncate: Stop each training step after a varying number of layers, and backpropagate
            through only this many of the last. It suits many layers that share a prior.
        regret: Where an item's answer is worse than the fixed classical solver's, add this many
            times the excess in dB to the loss. It makes a network safer, and a step slower.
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
        share_prior: bool = True,
        matrix_learning_rate: float | None = None,
        truncate: int = 0,
        adaptive: bool = False,
        regret: float = 0.0,
    ) -> None:
        super().__init__()
        if isinstance(solver, _Unrolled):
            self.net: Solver = solver.net
            name, stored = registry.describe(self.net, strict=False)
        else:
            classical = registry.build_solver(solver, options or {})
            unrolling: dict[str, bool] = {} if share_prior is True else {"share_prior": share_prior}
            unrolling |= {} if adaptive is False else {"adaptive": adaptive}
            self.net = classical.unroll(layers, checkpoint=checkpoint, **unrolling)
            name, stored = registry.describe(classical, strict=False)
            stored = {key: value for key, value in stored.items() if key in (options or {})}
        self.loss = checks.choice("loss", loss, ("last", "all"))
        self.average = checks.choice("average", average, ("power", "decibels"))
        self.learning_rate = checks.number("learning_rate", learning_rate, above=0)
        self.grow_every = checks.integer("grow_every", grow_every, least=0)
        self.matrix_learning_rate = checks.optional_number(
            "matrix_learning_rate", matrix_learning_rate, above=0
        )
        self.truncate = checks.integer("truncate", truncate, least=0)
        self.regret = checks.number("regret", regret, least=0)
        if self.regret and self.net.prior is not None and self.net.prior.state_dict():
            raise ValueError(
                "regret compares with the classical solver, which has no learned prior"
            )
        self._spoiled_steps: Tensor | int = 0
        self.metrics = nn.ModuleDict(make_metrics())
        # The checked values are plain ones, which load with weights_only=True.
        settings = {
            "solver": name,
            "layers": self.net.max_iter,
            "options": stored,
            "loss": self.loss,
            "average": self.average,
            "learning_rate": self.learning_rate,
            "grow_every": self.grow_every,
            "checkpoint": unroll_arguments(self.net)["checkpoint"],
        }
        if self._format_version() > 1:
            settings |= unroll_arguments(self.net)
            settings["matrix_learning_rate"] = self.matrix_learning_rate
            settings |= {"truncate": self.truncate, "regret": self.regret}
        self.save_hyperparameters(settings)

    @classmethod
    def from_solver(cls, net: Solver, **training: Any) -> Self:
        """A module that trains the unrolled solver `net` in place, from its present weights.

        Any solver and prior serve. For `load_checkpoint` to build them again, give their classes to
        `ts.register`.
        """
        if not isinstance(net, Solver) or net.schedule is None:
            raise TypeError("net must be an unrolled solver, such as EMMAP().unroll(layers=6)")
        carrier = _Unrolled(type(net).__name__)
        carrier.net = net
        return cls(carrier, net.max_iter, **training)

    def _format_version(self) -> int:
        newer = self.matrix_learning_rate or self.truncate or self.regret
        return 2 if newer else registry.format_version(self.net)

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.net(*args, **kwargs)

    def setup(self, stage: str) -> None:
        if stage == "fit":  # trained further, a shipped network serves other sizes
            self.net.scope = None
        if stage == "fit" and self.trainer.precision == "16-true":
            raise ValueError(
                'precision "16-true" turns the weights into NaN, since Adam\'s sums underflow in '
                'float16; use "16-mixed", "bf16-mixed" or "32-true"'
            )

    def training_step(self, batch: Any, index: int) -> Tensor:
        net, batch = self.net, as_batch(batch, self.net)
        depth = net.max_iter
        if self.grow_every:
            depth = min(depth, 1 + self.global_step // self.grow_every)
        if 0 < self.truncate < depth:
            # Shallow depths are cheap and matter most. The golden ratio spreads them evenly.
            share = (self.global_step * _GOLDEN) % 1
            depth = round(self.truncate * (depth / self.truncate) ** share)
        net = training_view(net, depth, self.truncate or None)
        solution = batch.solve(net, history=self.loss == "all")
        with full_precision(self.device, network=True):
            steps = solution.value[None] if solution.history is None else solution.history
            errors = batch.errors(steps) + epsilon(steps) ** 2
            regret = self.regret * _excess(errors[-1], batch, net) if self.regret else 0
            errors = errors.mean(1, keepdim=True) if self.average == "power" else errors
            weights = _DISCOUNT ** torch.arange(len(steps) - 1, -1, -1, device=self.device)
            loss = 10 * (errors.log10().mean(1) * weights).sum() / weights.sum() + regret
            guard_backward([loss])
        # Distributed training waits for a gradient of every parameter, also of layers yet to grow.
        if (self.grow_every or self.truncate) and net.prior is not None:
            loss = loss + 0 * sum(weights.sum().real for weights in net.prior.parameters())
        self.log("loss", loss, prog_bar=True, batch_size=len(batch[0]))
        return loss

    def validation_step(self, batch: Any, index: int) -> None:
        self._score(batch, index, "val", self.trainer.val_dataloaders)

    def test_step(self, batch: Any, index: int) -> None:
        self._score(batch, index, "test", self.trainer.test_dataloaders)

    def _score(self, batch: Any, index: int, split: str, loader: Any) -> None:
        batch = as_batch(batch, self.net)
        count = real_items(loader, index, len(batch[0]))
        for rank, (name, pair) in enumerate(batch.compared(batch.solve(self.net)).items()):
            metric: Any = self.metrics[name]
            if count:
                metric.update(*(part[:count] for part in pair))
            self.log(f"{split}_{name}", metric, prog_bar=rank == 0, batch_size=len(batch[0]))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One overflowing item must not turn the weights, and so the whole run, into NaN.
        gradients = [weights.grad for weights in self.parameters() if weights.grad is not None]
        # A gradient scaler overflows on purpose, and skips those steps itself.
        if gradients and getattr(self.trainer.precision_plugin, "scaler", None) is None:
            finite = torch.stack([gradient.isfinite().all() for gradient in gradients]).all()
            self._spoiled_steps = self._spoiled_steps + ~finite * 1
        for gradient in gradients:
            gradient.nan_to_num_(0, 0, 0)

    def on_train_epoch_end(self) -> None:
        count, self._spoiled_steps = int(self._spoiled_steps), 0
        if count:
            warnings.warn(
                f"{count} steps of epoch {self.current_epoch} had NaN or Inf in their gradients, "
                "which were set to zero; check the data, or lower learning_rate",
                RuntimeWarning,
                stacklevel=1,
            )

    def configure_optimizers(self) -> Any:
        optimiser = make_optimiser(self.net, self.learning_rate, self.matrix_learning_rate)
        return along_cosine(optimiser, self.trainer.estimated_stepping_batches)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = self._format_version()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint)
        # The optimiser's state holds the rates, and would silently put the old ones back.
        before = checkpoint.get("hyper_parameters", {})
        for group, name in enumerate(("learning_rate", "matrix_learning_rate")):
            if before.get(name) and getattr(self, name) and checkpoint.get("optimizer_states"):
                _scale_rate(checkpoint, group, getattr(self, name) / before[name])


def _excess(errors: Tensor, batch: Any, net: Solver) -> Tensor:
    """By how many dB, in the mean, the items' errors exceed those of the untrained solver."""
    with torch.no_grad():
        classical = batch.errors(batch.solve(classical_view(net)).value) + epsilon(errors) ** 2
    return 10 * (errors / classical).log10().relu().mean()


def _scale_rate(checkpoint: dict[str, Any], group: int, factor: float) -> None:
    for key in ("lr", "initial_lr"):
        checkpoint["optimizer_states"][0]["param_groups"][group][key] *= factor
    for key in ("base_lrs", "_last_lr"):
        checkpoint["lr_schedulers"][0][key][group] *= factor


def check_version(checkpoint: dict[str, Any]) -> None:
    if checkpoint.get(FORMAT_KEY, 0) > FORMAT_VERSION:
        raise ValueError("the checkpoint is of a newer format; upgrade torchsep")
