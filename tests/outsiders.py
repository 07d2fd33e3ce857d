"""Solvers and priors as a user writes them, from public names alone."""

import torch
from torch import nn

import torchsep as ts
from torchsep.extend import Positive, SparseSolver, relative_change, zero_sources


@ts.register
class Box(SparseSolver):
    """Projected gradient steps for least squares with `lower <= s <= upper`."""

    def __init__(self, lower=0.0, upper=float("inf"), *, max_iter=20_000, tol=None):
        super().__init__(max_iter, tol)
        self.lower, self.upper = lower, upper

    def _knobs(self, index):
        return {"step": Positive(1.0)}

    def _prepare(self, system):
        return system, 1 / system.A.squared_norm()

    def _start(self, problem):
        return (zero_sources(problem[0]),)

    def _step(self, problem, state, layer):
        (system, step), (sources,) = problem, state
        descent = system.A.adjoint(system.x - system.A.apply(sources))
        moved = (sources + layer["step"] * step * descent) * system.source_unit
        return (moved.clamp(self.lower, self.upper) / system.source_unit,)

    def _status(self, problem, previous, state):
        return self._verdict(relative_change(state[0] - previous[0], state[0]), 1e-6, 1e-10)


@ts.register
class NeighbourShrinkage(nn.Module):
    """A denoiser with float32 weights and no variance, which does not keep its argument."""

    def __init__(self, taps=3):
        super().__init__()
        self.mix = nn.Conv1d(1, 1, taps, padding="same", bias=False)

    def forward(self, noisy, noise_std):
        threshold = noise_std * (0.05 * self.mix(noisy[:, None].tanh())[:, 0]).exp()
        return noisy - noisy.clamp(-threshold, threshold)


@ts.register
class Wiener(nn.Module):
    """The posterior mean of Gaussian sources, as a parameter that has its argument's name."""

    def __init__(self, variance=1.0):
        super().__init__()
        self.variance = nn.Parameter(torch.tensor(variance))

    def forward(self, noisy, noise_std):
        return noisy * (self.variance / (self.variance + noise_std.square()))


@ts.register
class LocalPower(nn.Module):
    """A variance model that lends each source some of its neighbours' power."""

    def __init__(self, share=0.01):
        super().__init__()
        self.share = share
        self.log_gain = nn.Parameter(torch.zeros(()))

    def forward(self, power):
        beside = power.roll(1, -1) + power.roll(-1, -1)
        return (power + self.share * self.log_gain.exp() * beside) ** 0.6
