"""Test problems and reference answers, made without the library."""

import numpy as np
import soundfile
import torch
from skimage import color, data, util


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
    for row, observed, truth in zip(answer, x.numpy(), sources.numpy(), strict=True):
        atoms = matrix.numpy()[:, truth != 0] * np.float64(1)
        gram = atoms.conj().T @ atoms + noise**2 * np.eye(atoms.shape[1])
        row[truth != 0] = np.linalg.solve(gram, atoms.conj().T @ observed)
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


def sparse_sources(*shape, activity=0.3, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype) * (torch.rand(shape) < activity)


def waveforms(length):
    """A sine, a square wave, uniform noise and Laplace noise."""
    t = torch.linspace(0, 8, length, dtype=torch.float64)
    laplace = -torch.rand_like(t).log() * torch.randn_like(t).sign()
    return torch.stack([(6.2 * t).sin(), (9.3 * t + 1).sin().sign(), torch.rand_like(t), laplace])


def panning(*degrees):
    angles = torch.tensor(degrees, dtype=torch.float32).deg2rad()
    return torch.stack([angles.cos(), angles.sin()])


CLIPS = ["cmu_arctic_us_aew_a0001", "cmu_arctic_us_axb_a0006", "speech_libri_198", "music_trumpet"]


def clips(data_dir, count):
    """The first 3.5 s of that many public recordings, at 16 kHz and equal power."""
    paths = [data_dir / "audio" / f"{name}.wav" for name in CLIPS[:count]]
    sources = torch.tensor(np.stack([soundfile.read(p, 56_000, dtype="float32")[0] for p in paths]))
    return 0.05 * sources / sources.std(1, keepdim=True)


def photographs():
    pictures = (data.camera(), color.rgb2gray(data.astronaut()), data.brick())
    return torch.tensor(np.stack([util.img_as_float32(picture) for picture in pictures]))


def melodies(count, length, rate=8000):
    """Random sequences of notes, which are sparse in the STFT."""
    pitches = 200 + 3000 * torch.rand(count, length // 2000 + 1, dtype=torch.float64)
    phases = (pitches.repeat_interleave(2000, 1)[:, :length] * (2 * torch.pi / rate)).cumsum(1)
    return (0.2 * phases.sin() * (torch.arange(length) * (torch.pi / 2000)).sin().square()).float()


def voices(folder, count, length, random):
    """Excerpts of that many different speakers at equal power, from files named SPEAKER-*.flac."""
    speakers = {}
    for path in sorted(folder.glob("*.flac")):
        if soundfile.info(path).frames >= length:
            speakers.setdefault(path.name.split("-")[0], []).append(path)
    excerpts = []
    for speaker in random.choice(list(speakers), count, replace=False):
        path = random.choice(speakers[speaker])
        start = random.integers(soundfile.info(path).frames - length + 1)
        excerpts.append(soundfile.read(path, length, start, dtype="float32")[0])
    sources = torch.tensor(np.stack(excerpts))
    return 0.05 * sources / sources.std(1, keepdim=True)


def panned_voices(folder, mixtures, count=3, seed=0):
    """Pairs of a matrix and 4 s of voices, between 0 and 90 degrees and at least 20 apart."""
    random = np.random.default_rng(seed)
    for _ in range(mixtures):
        slack = np.sort(random.uniform(0, 90 - 20 * (count - 1), count))
        yield panning(*slack + 20 * np.arange(count)), voices(folder, count, 64_000, random)
