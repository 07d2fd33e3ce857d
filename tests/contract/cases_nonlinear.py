import torch

import torchsep as ts
from tests.contract.case import Case, Family


def residual(params, t, y):
    return params[0] * torch.exp(-params[1] * t) - y


def draw(batch_shape):
    t = torch.linspace(0, 3, 12).double().expand(*batch_shape, 12).clone()
    truth = 1 + torch.rand(*batch_shape, 2).double()
    y = truth[..., :1] * torch.exp(-truth[..., 1:] * t) + 0.02 * torch.randn_like(t)
    return residual, truth * torch.tensor([0.7, 1.4]), t, y


def rescale(arguments, factor):
    function, start, t, y = arguments
    change = start.new_tensor([factor, 1])
    return (function, start * change, t, factor * y), change


def awkward(arguments):
    """Residuals that are exactly zero, a column of zeros in the Jacobian, and a start of zero."""
    function, start, t, y = arguments
    start[0, 0], y[0], t[1], start[2] = 0, 0, 0, 0
    return function, start, t, y


DECAY = Family(draw, (3, "data"), (1, 2, 3), rescale, awkward)


def edge(poses, measured):
    """The distance and the difference in height between two points."""
    step = poses[2:] - poses[:2]
    return torch.stack([step.square().sum().sqrt(), step[1]]) - measured


EDGES = torch.tensor([[0, 1], [1, 2], [2, 3], [0, 2], [1, 3]])
INDEX = (2 * EDGES[..., None] + torch.arange(2)).flatten(1)


class Graph:
    """Lets the suite call a solver on `Terms` with the tensors in them as arguments."""

    def solve(self, start, measured, anchor, *, history=False):
        index = torch.arange(8, device=torch.as_tensor(start).device).view(4, 2)
        pairs = torch.cat([torch.cat([index[:-k], index[k:]], 1) for k in (1, 2)])
        kinds = [ts.Terms(edge, pairs, measured), ts.Terms(torch.sub, index[:1], anchor)]
        return super().solve(kinds, start, history=history)


@ts.register
class LevenbergMarquardtOnTerms(Graph, ts.LevenbergMarquardt):
    pass


def draw_graph(batch_shape):
    corners = torch.tensor([0.0, 0, 2, 1, 4, -1, 7, 1]).double()
    truth = corners + 0.2 * torch.randn(*batch_shape, 8).double()
    measured = torch.vmap(edge)(
        truth[..., INDEX].reshape(-1, 4), torch.zeros(1).expand(truth[..., :5].numel())
    )
    measured = measured.view(*batch_shape, 5, 2)
    start = truth + 0.3 * torch.randn_like(truth)
    return start, measured + 0.02 * torch.randn_like(measured), truth[..., None, :2].clone()


def awkward_graph(arguments):
    """Residuals that are exactly zero, and two points in one place."""
    start, measured, anchor = arguments
    measured[0] = torch.stack([edge(pair, 0) for pair in start[0, INDEX]])
    anchor[0], start[1, 2:4], start[1, 1] = start[0, :2], start[1, :2], 0
    return start, measured, anchor


GRAPH = Family(
    draw_graph,
    (1, "data"),
    (0, 1, 2),
    lambda arguments, factor: (tuple(factor * a for a in arguments), factor),
    awkward_graph,
)

CASES = [
    Case(ts.GradientDescent, DECAY),
    Case(ts.Newton, DECAY, prevented=("checkpoint", "export")),
    Case(ts.GaussNewton, DECAY),
    # No step on this problem is refused.
    Case(ts.LevenbergMarquardt, DECAY, idle=("up",)),
    # On a CPU it checks each index, and reads values to call the sparse factorisation.
    Case(LevenbergMarquardtOnTerms, GRAPH, idle=("up",), waits=2, reads=12),
]
