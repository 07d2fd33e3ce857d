"""Pose graphs for `pose_graph.py`: read from g2o's text format, or made up."""

from collections import defaultdict, deque
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation

# For each kind of line: how many pose numbers it starts with, and how many values follow.
LINES = {
    "VERTEX_SE2": (1, 3),
    "EDGE_SE2": (2, 3 + 6),
    "VERTEX_SE3:QUAT": (1, 7),
    "EDGE_SE3:QUAT": (2, 7 + 21),
}


class Graph(NamedTuple):
    """A pose is `x, y, heading`, or a position and a rotation vector. So is a measured move."""

    poses: torch.Tensor
    edges: torch.Tensor  # (edges, 2), rows of `poses`
    measured: torch.Tensor
    information: torch.Tensor


def read_g2o(path):
    """A pose without a vertex line starts where the edges lead from the others, odometry first."""
    vertices, pairs, rows = {}, [], []
    for number, line in enumerate(Path(path).read_text("utf-8-sig").splitlines(), 1):
        tag, *fields = line.partition("#")[0].split() or ["FIX"]
        if tag == "FIX":
            continue
        if tag not in LINES or len(fields) != sum(LINES[tag]):
            raise ValueError(f"line {number} of {path} is no whole {' or '.join(LINES)} line")
        names, values = fields[: LINES[tag][0]], [float(f) for f in fields[LINES[tag][0] :]]
        if tag.startswith("VERTEX"):
            vertices[int(names[0])] = _pose(np.array(values))
        else:
            pairs.append([int(name) for name in names])
            rows.append(values)
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"{path} must hold edges, all of them 2-D or all 3-D")

    rows = np.array(rows)
    size, given = (3, 3) if rows.shape[1] == 9 else (6, 7)
    measured, information = _pose(rows[:, :given]), np.zeros((len(rows), size, size))
    upper = np.triu_indices(size)
    information[:, *upper] = information[:, *upper[::-1]] = rows[:, given:]
    names = np.union1d(pairs, np.array(list(vertices), int))
    _place_the_rest(vertices, pairs, measured)
    poses = np.array([vertices[name] for name in names])
    return Graph(*map(torch.tensor, (poses, np.searchsorted(names, pairs), measured, information)))


def _pose(values):
    if values.shape[-1] == 3:
        return values
    return np.concatenate([values[..., :3], Rotation.from_quat(values[..., 3:]).as_rotvec()], -1)


def _place_the_rest(poses, pairs, measured):
    links = defaultdict(list)
    for (first, second), move in zip(pairs, measured, strict=True):
        links[first].append((second, move, False))
        links[second].append((first, move, True))
    waiting = deque((name, None) for name in [*poses, *sorted(links)])
    while waiting:
        name, pose = waiting.popleft()
        poses.setdefault(name, np.zeros(measured.shape[1]) if pose is None else pose)
        for other, move, backwards in sorted(links.pop(name, []), key=lambda e: -abs(e[0] - name)):
            if other not in poses:
                waiting.appendleft((other, _moved(poses[name], move, backwards)))


def _moved(pose, move, backwards):
    if len(pose) == 3:
        heading = pose[2] + (-move[2] if backwards else move[2])
        shift = complex(*move[:2]) * (-np.exp(1j * heading) if backwards else np.exp(1j * pose[2]))
        return np.array([pose[0] + shift.real, pose[1] + shift.imag, heading])
    facing, turn = Rotation.from_rotvec([pose[3:], move[3:]])
    after = facing * (turn.inv() if backwards else turn)
    shift = -after.apply(move[:3]) if backwards else facing.apply(move[:3])
    return np.concatenate([pose[:3] + shift, after.as_rotvec()])


def city(count, seed=0, noise=(0.05, 0.05, 0.003)):
    """A random drive on a grid, with a loop closure at every return to a place; and the truth."""
    random, side = np.random.default_rng(seed), max(round(0.12 * count**0.5), 1)
    place, direction, path, last_seen, pairs = 0j, 1 + 0j, [], {}, []
    for step in range(count):
        while step % 4 == 0:  # at a crossing
            direction *= random.choice([1, 1, 1j, -1j])
            ahead = place / 4 + direction
            if max(abs(ahead.real), abs(ahead.imag)) <= side:
                break
        path.append([place.real, place.imag, np.angle(direction)])
        pairs += [(last_seen[place], step)] if place in last_seen else []
        last_seen[place] = step
        place += direction

    truth, edges = np.array(path), np.array([(i, i + 1) for i in range(count - 1)] + pairs)
    change = truth[edges[:, 1]] - truth[edges[:, 0]]
    shift = (change[:, 0] + 1j * change[:, 1]) * np.exp(-1j * truth[edges[:, 0], 2])
    measured = np.stack([shift.real, shift.imag, change[:, 2]], 1)
    measured += noise * random.normal(size=measured.shape)
    poses = {0: truth[0]}
    _place_the_rest(poses, edges[: count - 1].tolist(), measured[: count - 1])
    information = np.tile(np.diag(np.power(noise, -2.0)), (len(edges), 1, 1))
    parts = np.array([poses[i] for i in range(count)]), edges, measured, information
    return Graph(*map(torch.tensor, parts)), torch.tensor(truth)
