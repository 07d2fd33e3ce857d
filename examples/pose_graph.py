"""Close the loops of a robot's path: a 2D pose graph with an information matrix per edge.

python examples/pose_graph.py
"""

import argparse

import torch
from matplotlib.figure import Figure

import torchsep as ts


def relative(poses, edges):
    """Where each edge's second pose lies, seen from its first: forward, sideways, turn."""
    first, step = poses[edges[:, 0]], poses[edges[:, 1]] - poses[edges[:, 0]]
    cos, sin = first[:, 2].cos(), first[:, 2].sin()
    forward, sideways = cos * step[:, 0] + sin * step[:, 1], cos * step[:, 1] - sin * step[:, 0]
    return torch.stack([forward, sideways, step[:, 2]], 1)


def with_origin(params):
    """The first pose is held at zero, since the edges say nothing of where the whole path lies."""
    return torch.cat([params.new_zeros(3), params]).reshape(-1, 3)


def residual(params, edges, measured):
    error = relative(with_origin(params), edges) - measured
    turn = torch.atan2(error[:, 2:].sin(), error[:, 2:].cos())
    return torch.cat([error[:, :2], turn], 1)


def dead_reckoning(steps):
    heading = torch.cat([steps.new_zeros(1), steps[:, 2].cumsum(0)])
    moves = torch.complex(steps[:, 0], steps[:, 1]) * torch.exp(1j * heading[:-1])
    return torch.cat([torch.view_as_real(moves.cumsum(0)), heading[1:, None]], 1).flatten()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="pose-graph.png")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    lap = 24
    steps = torch.tensor([[1, 0, 2 * torch.pi / lap]], dtype=torch.float64).repeat(2 * lap, 1)
    truth = with_origin(dead_reckoning(steps))
    odometry = [(i, i + 1) for i in range(2 * lap)]
    edges = torch.tensor(odometry + [(i, i + lap) for i in range(0, lap + 1, 3)])

    # A wheel that slips turns the robot and shifts it sideways together.
    root = (
        torch.tensor([[0.04, 0, 0], [0, 0.02, 0], [0, 0.04, 0.02]])
        .double()
        .repeat(len(edges), 1, 1)
    )
    root[len(odometry) :] = 0.01 * torch.eye(3)
    measured = relative(truth, edges) + (root @ torch.randn(len(edges), 3, 1).double())[..., 0]
    information = torch.linalg.inv(root @ root.mT)

    start = dead_reckoning(measured[: len(odometry)])
    fit = ts.LevenbergMarquardt().solve(residual, start, edges, measured, weight=information)
    figure = Figure(figsize=(6, 6), layout="constrained")
    panel, errors = figure.subplots(), []
    for label, poses in (("odometry", with_origin(start)), ("optimised", with_origin(fit.value))):
        errors.append(float((poses - truth)[:, :2].norm(dim=1).mean()))
        print(f"{label}: mean position error {errors[-1]:.3f}")
        panel.plot(*poses[:, :2].T, ".-", label=label)
    print(f"{ts.Status(int(fit.status)).name.lower()} after {int(fit.iterations)} steps")
    panel.plot(*truth[:, :2].T, "k:", label="true")
    panel.set_aspect("equal")
    panel.legend()
    figure.savefig(options.out)
    return fit.converged, *errors


if __name__ == "__main__":
    main()
