"""Adam, with Muon for the weight matrices of a network."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

_BETAS = (0.9, 0.99)
_FINAL_RATE = 0.02
# A layer with fewer outputs than this is a read-out, which starts at zero and suits Adam better.
_LEAST_OUTPUTS = 8
# The Newton-Schulz polynomial that drives singular values towards 1 fastest.
_QUINTIC = (3.4445, -4.775, 2.0315)


def make_optimiser(
    net: nn.Module, learning_rate: float, matrix_learning_rate: float | None
) -> torch.optim.Optimizer:
    if matrix_learning_rate is None:
        return torch.optim.Adam(net.parameters(), learning_rate, betas=_BETAS)
    layers = [m for m in net.modules() if isinstance(m, nn.Linear | nn.Conv1d | nn.Conv2d)]
    # A normalised layer's weight is computed, and what it is computed from is left to Adam.
    weights = [w for m in layers for name, w in m.named_parameters("", False) if name == "weight"]
    matrices = {weight: None for weight in weights if len(weight) >= _LEAST_OUTPUTS}
    others = [parameter for parameter in net.parameters() if parameter not in matrices]
    return _AdamWithMuon(others, learning_rate, list(matrices), matrix_learning_rate)


def along_cosine(optimiser: torch.optim.Optimizer, steps: float) -> Any:
    """For `configure_optimizers`: the rates fall along a cosine over so many steps."""

    def rate(step: int) -> float:
        cosine = (1 + math.cos(math.pi * min(step / steps, 1))) / 2 if steps > 0 else 1
        return _FINAL_RATE + (1 - _FINAL_RATE) * cosine

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, rate)
    return [optimiser], [{"scheduler": scheduler, "interval": "step"}]


class _AdamWithMuon(torch.optim.Adam):
    """The second group steps along its orthogonalised momentum (Muon: Jordan and others, 2024).

    `torch.optim.Muon` takes no convolution kernels, and Lightning steps one optimiser.
    """

    def __init__(
        self, others: Iterable[Tensor], rate: float, matrices: list[Tensor], matrix_rate: float
    ) -> None:
        groups: list[dict[str, Any]] = [{"params": others}, {"params": matrices, "lr": matrix_rate}]
        super().__init__(groups, rate, betas=_BETAS)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        group = self.param_groups[1]
        with torch.no_grad():
            for matrix in group["params"]:
                if (gradient := matrix.grad) is None:
                    continue
                momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                self.state[matrix].setdefault("step", torch.tensor(0.0))  # Adam's loader reads it
                ahead = gradient.lerp(momentum.lerp_(gradient, 1 - _BETAS[0]), _BETAS[0])
                matrix.sub_(_orthogonalised(ahead.flatten(1)).view(matrix.shape), alpha=group["lr"])
                matrix.grad = None  # so that Adam passes over it
        super().step()
        return loss


def _orthogonalised(matrix: Tensor) -> Tensor:
    matrix = matrix / matrix.norm().clamp(min=1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = _QUINTIC[0] * matrix + (_QUINTIC[1] * gram + _QUINTIC[2] * gram @ gram) @ matrix
    return matrix
