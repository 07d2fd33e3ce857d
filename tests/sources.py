"""Families of independent sources for ICA, drawn by NumPy."""

import numpy as np
import torch

LOPSIDED = {
    "exponential": lambda r, n: r.exponential(size=n),
    "gamma(4)": lambda r, n: r.gamma(4, size=n),
    "beta(2, 5)": lambda r, n: r.beta(2, 5, n),
    "noisy Poisson(3)": lambda r, n: r.poisson(3, n) + 0.1 * r.normal(size=n),
    "rectified Gaussian": lambda r, n: r.normal(size=n).clip(0),
}
FAMILIES = LOPSIDED | {
    "Laplace": lambda r, n: r.laplace(size=n),
    "uniform": lambda r, n: r.random(n),
    "sparse": lambda r, n: r.normal(size=n) * (r.random(n) < 0.3),
    "noisy sparse": lambda r, n: r.normal(size=n) * (r.random(n) < 0.3) + 0.05 * r.normal(size=n),
    "rare spikes": lambda r, n: r.normal(size=n) * (r.random(n) < 0.01),
    "Poisson(0.3)": lambda r, n: r.poisson(0.3, n),
    "binary": lambda r, n: r.integers(2, size=n),
    "two modes": lambda r, n: r.normal(size=n) + 4 * (r.random(n) < 0.21),
    "three modes": lambda r, n: r.normal(size=n) + r.choice([-7, 0, 0, 0, 0, 7], n),
    "Gumbel": lambda r, n: r.gumbel(size=n),
    "Student(5)": lambda r, n: r.standard_t(5, n),
    "Cauchy": lambda r, n: r.standard_cauchy(n),
    "Gaussian": lambda r, n: r.normal(size=n),
}


def mixtures(families, length, draws, seed=0):
    """Square mixtures of one source from each family, and the sources; `(draws, k, time)`."""
    random, count = np.random.default_rng(seed), len(families)
    sources = np.stack([FAMILIES[name](random, (draws, length)) for name in families], 1)
    sources = torch.tensor(sources, dtype=torch.float64)
    return torch.tensor(random.normal(size=(draws, count, count))) @ sources, sources
