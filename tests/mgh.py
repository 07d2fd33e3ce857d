"""The least-squares test problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981).

Each has its residual, its standard start, and the least sum of squares that the paper reports.
Osborne 2 is left out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch


class Problem(NamedTuple):
    residual: Callable
    start: torch.Tensor
    least: float

    def starts(self):
        """The standard start times 1, 10 and 100; a start of zero becomes all 10 and all 100."""
        base = self.start if self.start.any() else self.start + 1
        return torch.stack([self.start, 10 * base, 100 * base])


PROBLEMS = {}


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def numbers(count):
    return torch.arange(1, count + 1, dtype=torch.float64)


def problem(start, least=0.0):
    def add(residual):
        PROBLEMS[residual.__name__] = Problem(residual, torch.as_tensor(start).double(), least)
        return residual

    return add


def shifted(x, places):
    """`x[i + places]`, with zeros beyond the ends."""
    return torch.nn.functional.pad(x, (-places, places))


@problem(vector(-1.2, 1))
def rosenbrock(x):
    return torch.cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


@problem([0.5, -2])
def freudenstein_roth(x):
    a, b = x
    return torch.stack([-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b])


@problem([0, 1])
def powell_badly_scaled(x):
    return torch.stack([1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001])


@problem([1, 1])
def brown_badly_scaled(x):
    return torch.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@problem([1, 1])
def beale(x):
    return vector(1.5, 2.25, 2.625) - x[0] * (1 - torch.stack([x[1], x[1] ** 2, x[1] ** 3]))


@problem(vector(0.3, 0.4), 124.362)
def jennrich_sampson(x):
    i = numbers(10)
    return 2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp()


@problem([-1, 0, 0])
def helical_valley(x):
    turn = (x[1] / x[0]).atan() / (2 * math.pi) + 0.5 * (x[0] < 0)
    return torch.stack([10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2]])


@problem([1, 1, 1], 8.21487e-3)
def bard(x):
    y = vector(14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439) / 100
    u = numbers(15)
    return y - x[0] - u / ((16 - u) * x[1] + torch.minimum(u, 16 - u) * x[2])


@problem(vector(0.4, 1, 0), 1.12793e-8)
def gaussian(x):
    half = vector(9, 44, 175, 540, 1295, 2420, 3521, 3989) / 1e4
    t = (8 - numbers(15)) / 2
    return x[0] * (-x[1] * (t - x[2]) ** 2 / 2).exp() - torch.cat([half, half.flip(0)[1:]])


@problem(vector(0.02, 4000, 250), 87.9458)
def meyer(x):
    first = vector(34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744)
    y = torch.cat([first, vector(8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872)])
    return x[0] * (x[1] / (45 + 5 * numbers(16) + x[2])).exp() - y


@problem(vector(5, 2.5, 0.15))
def gulf(x):
    t = numbers(10) / 100
    y = 25 + (-50 * t.log()) ** (2 / 3)
    return (-((y - x[1]).abs() ** x[2]) / x[0]).exp() - t


@problem([0, 10, 20])
def box(x):
    t = numbers(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


@problem([3, -1, 0, 1])
def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return torch.cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@problem([-3, -1, -3, -1])
def wood(x):
    a, b, c, d = x
    pairs = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return torch.stack([*pairs, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


@problem(vector(0.25, 0.39, 0.415, 0.39), 3.07505e-4)
def kowalik_osborne(x):
    y = vector(1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246) / 1e4
    u = vector(4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625)
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x):
    t = numbers(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


@problem(vector(0.5, 1.5, -1, 0.01, 0.02), 5.46489e-5)
def osborne_1(x):
    first = vector(844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603)
    last = vector(580, 558, 538, 522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411)
    y, t = torch.cat([first, last, vector(406)]) / 1000, 10 * (numbers(33) - 1)
    return y - x[0] - x[1] * (-t * x[3]).exp() - x[2] * (-t * x[4]).exp()


@problem([1, 2, 1, 1, 1, 1])
def biggs(x):
    t = numbers(13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


@problem([0] * 6, 2.28767e-3)
def watson(x):
    powers = (numbers(29) / 29)[:, None] ** (numbers(6) - 1)
    fits = powers[:, :-1] @ (numbers(5) * x[1:]) - (powers @ x) ** 2 - 1
    return torch.cat([fits, x[:1], x[1:2] - x[0] ** 2 - 1])


@problem(vector(-1.2, 1).repeat(5))
def extended_rosenbrock(x):
    return rosenbrock(x)


@problem([3, -1, 0, 1] * 3)
def extended_powell(x):
    return powell_singular(x)


@problem(numbers(4), 2.24997e-5)
def penalty_1(x):
    return torch.cat([1e-5**0.5 * (x - 1), x.square().sum(0, keepdim=True) - 0.25])


@problem([0.5] * 4, 9.37629e-6)
def penalty_2(x):
    i, grown = numbers(4), (x / 10).exp()
    y = (i[1:] / 10).exp() + (i[:-1] / 10).exp()
    small = torch.cat([grown[1:] + grown[:-1] - y, grown[1:] - math.exp(-0.1)])
    return torch.cat([x[:1] - 0.2, 1e-5**0.5 * small, ((5 - i) * x**2).sum(0, keepdim=True) - 1])


@problem(1 - numbers(10) / 10)
def variably_dimensioned(x):
    total = (numbers(10) * (x - 1)).sum(0, keepdim=True)
    return torch.cat([x - 1, total, total**2])


@problem(torch.ones(10).double() / 10)
def trigonometric(x):
    return 10 - x.cos().sum() + numbers(10) * (1 - x.cos()) - x.sin()


@problem([0.5] * 10)
def brown_almost_linear(x):
    return torch.cat([x[:-1] + x.sum() - 11, x.prod(0, keepdim=True) - 1])


GRID = numbers(10) / 11


@problem(GRID * (GRID - 1))
def boundary_value(x):
    return 2 * x - shifted(x, -1) - shifted(x, 1) + (x + GRID + 1) ** 3 / 242


@problem(GRID * (GRID - 1))
def integral_equation(x):
    kernel = torch.minimum(GRID[:, None], GRID) * (1 - torch.maximum(GRID[:, None], GRID))
    return x + kernel @ (x + GRID + 1) ** 3 / 22


@problem([-1] * 10)
def broyden_tridiagonal(x):
    return (3 - 2 * x) * x - shifted(x, -1) - 2 * shifted(x, 1) + 1


@problem([-1] * 10)
def broyden_banded(x):
    band = sum(shifted(x * (1 + x), places) for places in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band


@problem([1] * 5, 5.0)
def linear_full_rank(x):
    return torch.nn.functional.pad(x, (0, 5)) - x.sum() / 5 - 1


@problem([1] * 5, 90 / 42)
def linear_rank_1(x):
    return numbers(10) * (numbers(5) * x).sum() - 1


@problem([1] * 5, 124 / 34)
def linear_rank_1_with_zeros(x):
    return vector(0, *range(1, 9), 0) * (vector(0, 2, 3, 4, 0) * x).sum() - 1


@problem(numbers(8) / 9, 3.51687e-3)
def chebyquad(x):
    chebyshev = [torch.ones_like(x), 2 * x - 1]
    for _ in range(7):
        chebyshev.append(2 * chebyshev[1] * chebyshev[-1] - chebyshev[-2])
    integrals = vector(*(0 if i % 2 else -1 / (i * i - 1) for i in range(1, 9)))
    return torch.stack(chebyshev[1:]).mean(1) - integrals


def reaches_least(problem, point):
    return float(problem.residual(point).square().sum()) <= problem.least * (1 + 1e-4) + 1e-12


def stationarity(problem, point):
    """The largest cosine between the residuals and a column of their Jacobian; 0 at a root."""
    residuals = problem.residual(point)
    jacobian = torch.autograd.functional.jacobian(problem.residual, point)
    if residuals.norm() <= 1e-7 * (1 + (jacobian * point).norm() * 1e-6):
        return 0.0
    columns = torch.nn.functional.normalize(jacobian / jacobian.abs().amax(0), dim=0).nan_to_num()
    return float((residuals @ columns).abs().max() / residuals.norm())
