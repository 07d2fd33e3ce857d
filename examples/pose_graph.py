"""Close the loops of a robot's path: optimise a 2-D or 3-D pose graph, and plot it.

python examples/pose_graph.py [FILE.g2o] [--loss cauchy]

Without a file, it makes up a drive through a grid of streets.
"""

import argparse
import time

import torch
from matplotlib.figure import Figure

import torchsep as ts

try:
    from examples.graphs import city, read_g2o
except ImportError:  # run as a script
    from graphs import city, read_g2o


def planar_edge(poses, measured):
    """Poses and the measured move are `x, y, heading`. The error is in the measurement's frame."""
    x, y, heading, next_x, next_y, next_heading = poses.unbind()
    facing = heading + measured[2]
    cos, sin = heading.cos(), heading.sin()
    east = next_x - x - cos * measured[0] + sin * measured[1]
    north = next_y - y - sin * measured[0] - cos * measured[1]
    cos, sin, turn = facing.cos(), facing.sin(), next_heading - facing
    turn = turn - 2 * torch.pi * (turn.detach() / (2 * torch.pi)).round()
    return torch.stack([cos * east + sin * north, cos * north - sin * east, turn])


def spatial_edge(poses, move, gap):
    """A pose is a position and a rotation vector. See `from_the_start` for the rest.

    It works on single numbers, which autograd differentiates much faster than vectors of three.
    """
    numbers = poses.unbind()
    first, second = quaternion(*numbers[3:6]), quaternion(*numbers[9:])
    shift = unrotated(first, [numbers[6 + i] - numbers[i] for i in range(3)])
    real, *axis = between(between(second, first), gap)
    # The angle is 2 atan(|axis| / real), which this form keeps smooth at zero.
    sine = length(*axis)
    scale = 2 * torch.atan(sine / real) / sine
    errors = [seen - measured for seen, measured in zip(shift, move, strict=True)]
    return torch.stack(errors + [scale * part for part in axis])


def length(x, y, z):
    return (x**2 + y**2 + z**2 + 1e-30).sqrt()


def quaternion(x, y, z):
    angle = length(x, y, z)
    half = 0.5 * angle
    scale = half.sin() / angle
    return half.cos(), scale * x, scale * y, scale * z


def cross(u, v):
    return [(u[i - 2] * v[i - 1]).addcmul(u[i - 1], v[i - 2], value=-1) for i in range(3)]


def between(first, second):
    """The rotation that leads from one to the other."""
    (a, *u), (b, *v) = first, second
    axis = [(a * v[i] + twist).addcmul(b, u[i], value=-1) for i, twist in enumerate(cross(v, u))]
    return a * b + u[0] * v[0] + u[1] * v[1] + u[2] * v[2], *axis


def unrotated(rotation, vector):
    real, *axis = rotation
    twist = cross(vector, axis)
    return [vector[i] + 2 * (real * twist[i] + part) for i, part in enumerate(cross(twist, axis))]


def from_the_start(graph):
    """Restate a 3-D graph so that every pose starts unturned; the cost stays the same.

    The turns that remain are small, so the errors are more nearly linear in them. This gives the
    start, each edge's move and the quaternion of its gap in rotation, and its information.
    """
    # These undo the rotations at which an edge's two poses start.
    here, there = (quaternion(*-graph.poses[ends, 3:].T) for ends in graph.edges.T)
    expected = between(here, quaternion(*graph.measured[:, 3:].T))
    gap = between(there, (expected[0], *(-part for part in expected[1:])))
    move = unrotated(here, graph.measured[:, :3].T)
    axes = torch.stack(unrotated(expected, torch.eye(3).double()[..., None])).permute(2, 1, 0)
    frame = torch.zeros_like(graph.information)
    frame[:, :3, :3] = frame[:, 3:, 3:] = axes
    data = torch.stack(move, 1), torch.stack(gap, 1)
    return graph.poses * (torch.arange(6) < 3), data, frame @ graph.information @ frame.mT


def optimise(graph, **options):
    count, size = graph.poses.shape
    # An edge reads the parameters of its two poses.
    index = (size * graph.edges[..., None] + torch.arange(size)).flatten(1)
    edge, start, data, weight = planar_edge, graph.poses, [graph.measured], graph.information
    if size == 6:
        edge, (start, data, weight) = spatial_edge, from_the_start(graph)
    terms = ts.Terms(edge, index, *data, weight=weight)
    # The edges say nothing of where the whole path lies, so the first pose is held.
    fixed = torch.arange(count * size) < size
    return ts.LevenbergMarquardt(**options).solve(terms, start.flatten(), fixed=fixed)


def draw(graph, poses, path):
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    spatial = poses.shape[1] == 6
    panels = figure.subplots(1, 2, subplot_kw={"projection": "3d"} if spatial else {})
    for panel, title, each in zip(panels, ("before", "after"), (graph.poses, poses), strict=True):
        ends = each[graph.edges][..., : 2 + spatial]
        # A NaN after each edge lifts the pen.
        lines = torch.cat([ends, torch.nan * ends[:, :1]], 1).flatten(0, 1)
        panel.plot(*lines.T.numpy(), linewidth=0.4)
        panel.set(title=title, aspect="equal")
    figure.savefig(path, dpi=90)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a graph in g2o's text format")
    parser.add_argument("--loss", default="linear", help="cauchy survives false loop closures")
    parser.add_argument("--out", default="pose-graph.png")
    options = parser.parse_args(arguments)
    try:
        graph = read_g2o(options.file) if options.file else city(2000)[0]
    except (OSError, ValueError) as error:
        parser.error(str(error))
    started = time.perf_counter()
    fit = optimise(graph, loss=options.loss)
    print(
        f"{len(graph.poses)} poses, {len(graph.edges)} edges: "
        f"{ts.Status(int(fit.status)).name.lower()} after {int(fit.iterations)} steps and "
        f"{time.perf_counter() - started:.2f} s, at a sum of squares of {2 * fit.cost:.2f}"
    )
    draw(graph, fit.value.view_as(graph.poses), options.out)
    return fit


if __name__ == "__main__":
    main()
