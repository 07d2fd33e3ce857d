"""Test problems and reference answers, made without the library."""

import numpy as np
import torch


def gaussian_matrix(n, m, dtype=torch.float64):
    matrix = torch.randn(n, m, dtype=dtype)
    return matrix / matrix.norm(dim=0)


def spiky(matrix, batch, activity=0.1, noise=0.01, count=None, nonnegative=False):
    """Observations and their sources, with `count` or a random number of them active."""
    scores = torch.rand(batch, matrix.shape[1])
    active = scores < activity if count is None else scores.argsort(1) < count
    sources = torch.randn(active.shape, dtype=matrix.dtype) * active
    sources = sources.abs() if nonnegative else sources
    clean = sources @ matrix.T
    return clean + noise * torch.randn_like(clean), sources


def oracle(x, matrix, sources, noise):
    """The posterior mean of unit-variance sources, given their true support."""
    answer = np.zeros(sources.shape, sources.numpy().dtype)
    for row, data, truth in zip(answer, x.numpy(), sources.numpy(), strict=True):
        atoms = matrix.numpy()[:, truth != 0] * np.float64(1)
        gram = atoms.conj().T @ atoms + noise**2 * np.eye(atoms.shape[1])
        row[truth != 0] = np.linalg.solve(gram, atoms.conj().T @ data)
    return torch.from_numpy(answer)


def relative_error(estimate, truth):
    return (estimate - truth).norm(dim=-1) / truth.norm(dim=-1)


def mean_snr(estimate, truth):
    return float(-20 * relative_error(estimate, truth).log10().mean())


def si_sdr(estimate, truth):
    """Of every true source, from the estimate that fits it best, in dB; shape (..., sources)."""
    estimate, truth = (torch.as_tensor(v).double() for v in (estimate, truth))
    estimate, truth = (v - v.mean(-1, keepdim=True) for v in (estimate, truth))
    estimate, truth = (v / v.norm(dim=-1, keepdim=True) for v in (estimate, truth))
    fit = (truth @ estimate.mT).square().amax(-1)
    return 10 * (fit / (1 - fit).clamp(min=1e-16)).log10()
