"""How good a classical answer is, by formulas that share no code with the solvers."""

from collections.abc import Callable
from functools import partial
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor

from tests.release import problems

LOSSES = {
    "linear": lambda z: z,
    "huber": lambda z: torch.where(z <= 1, z, 2 * z.sqrt() - 1),
    "soft_l1": lambda z: 2 * (1 + z).sqrt() - 2,
    "cauchy": torch.log1p,
}
FITTERS = ("GradientDescent", "Newton", "GaussNewton", "LevenbergMarquardt")
# An error this far below the truth's energy is set by the stopping rule, not by the method.
NEGLIGIBLE_ERROR = 1e-8


class Objective(NamedTuple):
    """`cost(answer)` has a value for each item. An `exact` one is what the solver minimises."""

    cost: Callable[[Tensor], Tensor]
    exact: bool

    def accepts(self, answer, released_cost):
        # An error against the truth may grow by half a decibel.
        limit = (
            released_cost * (1 + 1e-6) if self.exact else released_cost * 1.12 + NEGLIGIBLE_ERROR
        )
        cost = self.cost(answer)
        return cost.shape == limit.shape and bool((cost <= limit).all())


def fit_cost(options, kind, arguments, p):
    if kind in problems.GRAPHS:
        _, measured, anchor = arguments
        terms = torch.cat([problems.edge_lengths(p) - measured, p[..., None, :2] - anchor], -2)
        squares = terms.square().sum(-1)
    else:
        squares = problems.RESIDUALS[kind](p.movedim(-1, 0)[..., None], *arguments[1:]).square()
    cost = LOSSES[options["loss"]](squares / options["loss_scale"] ** 2).sum(-1)
    return cost.where((p <= problems.UPPER_BOUND).all(-1), torch.inf) if kind == "bounded" else cost


def dense_matrix(kind, matrix, sources):
    if kind not in problems.OPERATORS:
        return matrix
    units = torch.eye(sources[0].numel(), dtype=sources.dtype).view(-1, *sources.shape[1:])
    return problems.OPERATORS[kind](matrix)(units).flatten(1).T


def group_norms(s, groups):
    places = torch.arange(s.shape[1])
    labels = torch.tensor(groups) if isinstance(groups, list) else places // (groups or 1)
    return torch.stack([s[:, labels == label].norm(dim=1) for label in labels.unique()], 1)


def lasso_cost(options, kind, arguments, s):
    x, matrix, s = arguments[0].flatten(1), dense_matrix(kind, arguments[1], s), s.flatten(1)
    penalty, groups = options["penalty"], options.get("groups")
    if penalty is None:
        slopes = x @ matrix.conj()
        slopes = slopes.clamp(min=0) if options["nonnegative"] else slopes
        penalty = options["relative_penalty"] * group_norms(slopes, groups).amax(1)
    cost = (x - s @ matrix.T).norm(dim=1) ** 2 / 2 + penalty * group_norms(s, groups).sum(1)
    if options["nonnegative"]:
        cost = cost.where((s >= 0).all(1), torch.inf)
    if options.get("sum_to_one"):
        cost = cost.where((s.sum(1) - 1).abs() < 1e-6, torch.inf)
    return cost


def error(truth, batched, answer):
    squares = (answer - truth).abs().square(), truth.abs().square()
    wrong, whole = (part.flatten(int(batched)).sum(-1) for part in squares)
    return wrong / whole


def error_in_any_order(truth, answer):
    orders = permutations(range(len(truth)))
    return torch.stack([error(truth[list(order)], False, answer) for order in orders]).min()


def interference(truth, answer):
    """The mean share of a component that is not its source, whatever the order, sign and scale."""
    found, true = (s - s.mean(-1, keepdim=True) for s in (answer, truth))
    found, true = (s / s.norm(dim=-1, keepdim=True) for s in (found, true))
    shares, rows = 1 - (found @ true.mT).square(), list(range(found.shape[-2]))
    orders = permutations(range(true.shape[-2]), len(rows))
    return torch.stack([shares[..., rows, list(order)].mean(-1) for order in orders]).amin(0)


def objective(solver_class, options, problem, arguments, truth):
    """What judges a solver, given by the class's name and the options in its file."""
    kind = problems.kind_of(problem)
    if solver_class in FITTERS:
        return Objective(partial(fit_cost, options, kind, arguments), exact=True)
    if solver_class == "ISTA" and options["matrix"] != "analytic":
        options = options | options.get("prior", {}).get("options", {})
        return Objective(partial(lasso_cost, options, kind, arguments), exact=True)
    if solver_class in ("NNLS", "SUnSAL"):
        options = {"penalty": 0, "nonnegative": True, "sum_to_one": True} | options
        return Objective(partial(lasso_cost, options, kind, arguments), exact=True)
    if solver_class in ("RelativeNewtonICA", "NonNegativeICA"):
        return Objective(partial(interference, truth), exact=False)
    if solver_class in ("IVA", "ArchetypalAnalysis"):
        return Objective(partial(error_in_any_order, truth), exact=False)
    return Objective(partial(error, truth, solver_class != "PlugAndPlay"), exact=False)
