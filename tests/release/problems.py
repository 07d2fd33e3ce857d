"""The problems that recorded solvers answer. Small ones are stored, and large ones drawn again."""

from functools import cache

import numpy as np
import torch
from torch.nn.functional import avg_pool2d, pad

import torchsep as ts

IMAGE = (16, 16)
KEPT_VALUES = 101


def decay(p, t, y):
    return p[0] * torch.exp(-p[1] * t) - y


def peak(p, t, y):
    return p[0] * torch.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) - y


def edge(p, measured):
    """The distance and the difference in height between two points."""
    step = p[2:] - p[:2]
    return torch.stack([step.square().sum().sqrt(), step[1]]) - measured


def edges(points):
    """The parameters of each point with those of the next, and of the next but one."""
    index = torch.arange(2 * points).view(points, 2)
    return torch.cat([torch.cat([index[:-k], index[k:]], 1) for k in (1, 2)])


RESIDUALS = {"decay": decay, "single": decay, "bounded": decay, "fits": decay, "peak": peak}
GRAPHS = ("graph", "graphs", "chain")
UPPER_BOUND = 1.5
OPERATORS = {
    "convolution": lambda kernels: ts.Convolution(kernels),
    "taps": lambda kernels: ts.Convolution(kernels),
    "blurred": lambda kernel: ts.operators.Blur(kernel, IMAGE),
    "side": lambda kernel: ts.operators.Blur(kernel, (112, 112)),
    "colour": lambda kernel: ts.operators.Blur(kernel, (3, *IMAGE)),
    "cropped": lambda kernel: ts.operators.Blur(kernel, IMAGE, "valid"),
    "masked": lambda mask: ts.operators.Mask(mask),
    "fourier": lambda mask: ts.operators.Fourier(mask, real=True),
    "coils": lambda both: ts.operators.Fourier(both[0].real, sensitivities=both[1:]),
    "blocks": lambda matrix: ts.operators.Blocks(matrix, IMAGE, (4, 4)),
    "shrunk": lambda gain: ts.Operator(
        lambda s: gain * avg_pool2d(s, 2),
        lambda x: gain * x.repeat_interleave(2, -1).repeat_interleave(2, -2) / 4,
        IMAGE,
    ),
}


def kind_of(problem):
    return problem.split("-")[0]


def is_large(problem):
    """A large problem has its size in its name."""
    return "-" in problem


def draw_first_problems():
    """Each problem's arguments and truth. They are those of v1, which stored no truth."""
    torch.manual_seed(0)

    def sparse(n, m, dtype=torch.float64, nonnegative=False):
        matrix = torch.randn(n, m, dtype=dtype) * (0.5 + torch.rand(m)) / n**0.5
        sources = torch.randn(2, m, dtype=dtype) * (torch.rand(2, m).argsort(1) < 3)
        sources = sources.abs() if nonnegative else sources
        clean = sources @ matrix.T
        return (clean + 0.01 * torch.randn_like(clean), matrix), sources

    def mixed(sources):
        return ((torch.randn(3, 3) + 2 * torch.eye(3)).double() @ sources,), sources

    logs = torch.rand(2, 3, 200).double().log()
    t = torch.linspace(0, 3, 12).double().repeat(2, 1)
    truth = 1 + torch.rand(2, 2).double()
    y = truth[:, :1] * torch.exp(-truth[:, 1:] * t) + 0.02 * torch.randn_like(t)
    start = truth * torch.tensor([0.7, 1.4])
    kernels = torch.randn(2, 3, 5).double()
    spikes = torch.randn(2, 3, 20).double() * (torch.rand(2, 60).argsort(1) < 3).view(2, 3, 20)
    notes = torch.randn(3, 6).double().repeat_interleave(100, 1)
    tones = (torch.tensor([[0.3], [1.1], [2.0]]).double() * torch.arange(600)).sin() * notes
    panning = torch.tensor([[0.97, 0.71, 0.26], [0.26, 0.71, 0.97]]).double()
    return {
        "wide": sparse(24, 36),
        "tall": sparse(30, 12),
        "few": sparse(6, 8),
        "small": sparse(8, 12),
        "complex": sparse(24, 36, torch.complex128),
        "nonnegative": sparse(24, 36, nonnegative=True),
        "convolution": ((ts.Convolution(kernels)(spikes), kernels), spikes),
        "peaked": mixed(logs[0] ** 2 * torch.randn(3, 200).sign()),
        "exponential": mixed(-logs[1]),
        "decay": ((start, t, y), truth),
        "single": ((start[0], t[0], y[0]), truth[0]),
        "bounded": ((start.clamp(max=UPPER_BOUND - 0.1), t, y), truth),
        "panned": ((panning @ tones, panning), tones),
        "speech": ((panning @ tones, panning), tones),
    }


class Draws:
    """Problems from NumPy's generator, each as its arguments and its truth."""

    def __init__(self):
        self.generator = np.random.default_rng(0)

    def uniform(self, *shape):
        return torch.from_numpy(self.generator.random(shape))

    def normal(self, *shape):
        # NumPy may change how it draws from other distributions than the uniform.
        return torch.special.ndtri(self.uniform(*shape))

    def complex(self, *shape):
        return torch.complex(self.normal(*shape), self.normal(*shape))

    def mixed(self, sources):
        *batch, count, _ = sources.shape
        return ((self.normal(*batch, count, count) + 3 * torch.eye(count)) @ sources,), sources

    def samples(self, count, batch=()):
        """A source with a sharp peak, a sparse one, one with a round peak, and a flat one."""
        u = self.uniform(4, *batch, count)
        signs = self.normal(2, *batch, count).sign()
        sources = [signs[0] * u[0].log(), signs[1] * u[1].log() ** 2, u[2].logit(), 4 * u[3] - 2]
        return self.mixed(torch.stack(sources, -2))

    def positive(self, count):
        return self.mixed(-self.uniform(4, count).log())

    def pixels(self, count):
        shares = (4 * self.normal(3, count)).softmax(0)
        return (self.uniform(12, 3) ** 2 @ shares + 0.01 * self.uniform(12, count),), shares

    def shares(self):
        spectra, shares = 0.2 + self.uniform(16, 20), (4 * self.normal(2, 20)).softmax(1)
        return (shares @ spectra.T + 0.02 * self.normal(2, 16), spectra), shares

    def columns(self, count):
        matrix = self.normal(1030, count)
        sources = self.uniform(2, count) * (self.uniform(2, count).argsort(1) < 3)
        return (sources @ matrix.T + 0.01 * self.normal(2, 1030), matrix), sources

    def taps(self, count):
        kernels, spikes = self.normal(1, 2, count), self.normal(2, 600) ** 5
        return (ts.Convolution(kernels)(spikes), kernels), spikes

    def fits(self, count):
        t, truth = torch.linspace(0, 3, 12).double().repeat(count, 1), 1 + self.uniform(count, 2)
        y = decay(truth.T[..., None], t, 0.02 * self.normal(count, 12))
        return (truth * torch.tensor([0.7, 1.4]), t, y), truth

    def peak(self):
        t, truth = torch.linspace(-2, 5, 30).double().repeat(2, 1), 1 + self.uniform(2, 3)
        y = peak(truth.T[..., None], t, 0.02 * self.normal(2, 30))
        return (truth + 0.2 * self.normal(2, 3), t, y), truth

    def chain(self, points, batch=()):
        line = torch.stack([2.0 * torch.arange(points), torch.arange(points) % 2], 1).flatten()
        truth = line + 0.2 * self.normal(*batch, 2 * points)
        exact = edge_lengths(truth)
        measured = exact + 0.02 * self.normal(*exact.shape)
        return (truth + 0.2 * self.normal(*truth.shape), measured, truth[..., None, :2]), truth

    def room(self, channels):
        sources = (1.5 * self.normal(2, 1, 40)).exp() * self.complex(2, 9, 40)
        mixing = self.complex(9, channels, 2) + 2 * torch.eye(channels, 2)
        x = torch.einsum("fnk,kft->nft", mixing, sources) + 0.01 * self.complex(channels, 9, 40)
        return (x,), mixing[:, 0].T[..., None] * sources

    def image(self, kind, tensor, shape=IMAGE, noise_std=0.01):
        image = self.normal(*shape).cumsum(-1).cumsum(-2) / shape[-1]
        y = OPERATORS[kind](tensor)(image.to(tensor.dtype))
        y = y + 0.01 * self.normal(*y.shape) * (y != 0)
        level = () if noise_std is None else (torch.tensor(noise_std).double(),)
        return (y, tensor, *level), image

    def kernel(self):
        return (2 * self.uniform(3, 3)).flatten().softmax(0).view(3, 3)

    def side(self, length):
        return self.image("side", self.kernel(), (length, length))


def edge_lengths(points):
    """What `edge` gives for every edge, in a batch."""
    pairs = points[..., edges(points.shape[-1] // 2)]
    step = pairs[..., 2:] - pairs[..., :2]
    return torch.stack([step.norm(dim=-1), step[..., 1]], -1)


def draw_small_problems():
    draws = Draws()
    mask = (draws.uniform(*IMAGE) < 0.6).double()
    mask[0, 0] = 1
    return draw_first_problems() | {
        "mixtures": draws.samples(150, batch=(2,)),
        "scene": draws.pixels(60),
        "shares": draws.shares(),
        "peak": draws.peak(),
        "graph": draws.chain(6),
        "graphs": draws.chain(4, batch=(2,)),
        "room": draws.room(2),
        "array": draws.room(3),
        "blurred": draws.image("blurred", draws.kernel()),
        "colour": draws.image("colour", draws.kernel(), (3, *IMAGE)),
        "cropped": draws.image("cropped", draws.kernel(), noise_std=None),
        "masked": draws.image("masked", mask),
        "fourier": draws.image("fourier", mask),
        "coils": draws.image("coils", torch.cat([mask[None], 1 + 0.3 * draws.complex(2, *IMAGE)])),
        "blocks": draws.image("blocks", draws.normal(10, 16) / 4),
        "shrunk": draws.image("shrunk", torch.tensor(1.5).double()),
    }


@cache
def draw_large_problem(problem):
    kind, size = problem.split("-")
    return getattr(Draws(), kind)(int(size))


def folded(value):
    """What is stored of a large answer: a few weighted sums, to which every value adds."""
    values = pad(value.flatten(), (0, -value.numel() % KEPT_VALUES)).view(-1, KEPT_VALUES)
    return torch.linspace(1, 2, len(values), dtype=values.dtype) @ values


def answer(solver, problem, arguments):
    """What a solver, or the default of `ts.separate` for None, gives on a problem."""
    kind, options = kind_of(problem), {}
    if kind in ("panned", "speech"):
        frame = 64 if kind == "panned" else 256
        return ts.separate(*arguments, solver=solver, frame=frame).detach()
    if kind in OPERATORS:
        arguments = (arguments[0], OPERATORS[kind](arguments[1]), *arguments[2:])
    if kind in RESIDUALS:
        arguments = (RESIDUALS[kind], *arguments)
    if kind == "bounded":
        options = {"bounds": (None, UPPER_BOUND)}
    if kind in GRAPHS:
        start, measured, anchor = arguments
        index = edges(start.shape[-1] // 2)
        terms = [ts.Terms(edge, index, measured), ts.Terms(torch.sub, index[:1, :2], anchor)]
        arguments = (terms, start)
    return solver.solve(*arguments, **options).value.detach()
