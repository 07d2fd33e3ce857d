"""The factorisations' problems and scores, which the tests use too. Arrays are float64."""

import numpy as np
import scipy.io


def faces(data):
    return scipy.io.loadmat(data / "factors/faces.mat")["X"]


def jasper(data):
    return scipy.io.loadmat(data / "hyperspectral/jasperRidge2_R198.mat")["Y"].astype(float)


def piano(data):
    return np.load(data / "factors/piano.npz")["magnitudes"].astype(float)


def mutations(data):
    path = data / "factors/breast_cancer_mutations.tsv"
    return np.loadtxt(path, skiprows=1, usecols=range(1, 22))


def escalator(data):
    """`(pixels, frames)` in float32."""
    frames = np.load(data / "factors/escalator.npz")["frames"]
    return frames.reshape(len(frames), -1).T.astype(np.float32)


def patches(image, count, seed=0):
    """`(64, count)`: patches of 8 x 8 from random places, each less its mean."""
    windows = np.lib.stride_tricks.sliding_window_view(image, (8, 8))
    rows, columns = np.random.default_rng(seed).integers(0, windows.shape[:2], (count, 2)).T
    x = windows[rows, columns].reshape(count, 64).T
    return x - x.mean(0)


def planted(channels=20, atoms=50, samples=1500, active=3, snr=20, seed=0):
    """The data, and the atoms of which each sample holds a few."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(channels, atoms))
    truth /= np.linalg.norm(truth, axis=0)
    codes = rng.normal(size=(atoms, samples)) * (rng.random((atoms, samples)).argsort(0) < active)
    x = truth @ codes
    return x + x.std() * 10 ** (-snr / 20) * rng.normal(size=x.shape), truth


def found(mixing, truth):
    """The share of the true atoms that some atom meets at a cosine of 0.99."""
    return float((np.abs(truth.T @ np.asarray(mixing)).max(1) > 0.99).mean())


def spoiled(rows, columns, rank, share, size=10.0, seed=0):
    """The data, and their part of low rank, which has a variance of 1."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns)) / rank**0.5
    outliers = rng.uniform(-size, size, truth.shape) * (rng.random(truth.shape) < share)
    return truth + outliers, truth


def decibels(estimate, truth):
    return float(
        20 * np.log10(np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth))
    )
