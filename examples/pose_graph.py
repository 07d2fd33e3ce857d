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


def spatial_edge(poses, measured, started):
    """A pose is a position and a rotation vector, which turns it from the way it `started`.

    Such turns are small, and so the errors are more nearly linear in them than in whole rotations.
    """
    here, turn, there, next_turn = poses.split(3)
    move = quaternion(measured[3:])
    first = between(quaternion(-turn), quaternion(started[0]))
    second = between(quaternion(-next_turn), quaternion(started[1]))
    shift = unrotated(move, unrotated(first, there - here) - measured[:3])
    real, axis = between(move, between(first, second))
    # The angle is 2 atan(|axis| / real), which this form keeps smooth at zero.
    sine = (axis.square().sum() + 1e-30).sqrt()
    return torch.cat([shift, axis * (2 * torch.atan(sine / real) / sine)])


def quaternion(turn):
    angle = (turn.square().sum() + 1e-30).sqrt()
    return (angle / 2).cos(), turn * ((angle / 2).sin() / angle)


def between(first, second):
    """The rotation that leads from one to the other."""
    (a, u), (b, v) = first, second
    return a * b + (u * v).sum(), a * v - b * u - torch.linalg.cross(u, v)


def unrotated(rotation, vector):
    real, axis = rotation
    twist = 2 * torch.linalg.cross(vector, axis)
    return vector + real * twist + torch.linalg.cross(twist, axis)


def optimise(graph, **options):
    count, size = graph.poses.shape
    # An edge reads the parameters of its two poses.
    index = (size * graph.edges[..., None] + torch.arange(size)).flatten(1)
    edge, start, data = planar_edge, graph.poses, [graph.measured]
    if size == 6:
        edge, start = spatial_edge, torch.cat([start[:, :3], 0 * start[:, 3:]], 1)
        data.append(graph.poses[graph.edges, 3:])
    terms = ts.Terms(edge, index, *data, weight=graph.information)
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
