"""Pose graphs beside GTSAM, from the same start and with the first pose held."""

import gtsam
import numpy as np

from benchmarks.harness import data_dir, in_turns, peak_megabytes, table
from examples.graphs import city, read_g2o
from examples.pose_graph import optimise

FILES = ("intel", "CSAIL", "MIT", "manhattan", "smallGrid3D", "sphere2500")


def for_gtsam(graph):
    """A call of its Levenberg-Marquardt at the default settings, which gives the sum of squares."""
    planar = graph.poses.shape[1] == 3

    def pose(values):
        if planar:
            return gtsam.Pose2(*values)
        return gtsam.Pose3(gtsam.Rot3.Expmap(values[3:]), values[:3])

    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
    factors, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for number, values in enumerate(graph.poses.numpy()):
        start.insert(number, pose(values))
    # In 3-D, its errors have the rotation first.
    information = graph.information.roll((3, 3), (1, 2)).numpy()
    for pair, move, matrix in zip(
        graph.edges.tolist(), graph.measured.numpy(), information, strict=True
    ):
        factors.add(between(*pair, pose(move), gtsam.noiseModel.Gaussian.Information(matrix)))
    held = gtsam.noiseModel.Diagonal.Variances(np.full(graph.poses.shape[1], 1e-6))
    factors.add(prior(0, pose(graph.poses[0].numpy()), held))
    return lambda: 2 * factors.error(gtsam.LevenbergMarquardtOptimizer(factors, start).optimize())


def compare(name, graph, repeats):
    calls = lambda: optimise(graph), for_gtsam(graph)
    (seconds, fit), (theirs, cost) = in_turns(calls, repeats, warm_up=repeats > 1)
    assert fit.converged
    costs = f"{2 * fit.cost:,.2f}", f"{cost:,.2f}"
    return [name, f"{len(graph.poses):,}", *costs, int(fit.iterations), seconds, theirs]


def solve_city(count):
    optimise(city(count)[0])


def run():
    folder = data_dir()
    graphs = {name: read_g2o(folder / f"graphs/{name}.g2o") for name in FILES} if folder else {}
    rows = [compare(name, graph, 5) for name, graph in graphs.items()]
    rows += [compare("streets", city(count)[0], 1) for count in (10_000, 50_000)]
    header = ["Graph", "Poses", "Sum of squares", "GTSAM's", "Steps", "Seconds", "GTSAM's"]
    table("Pose graphs, float64", header, rows)
    print(f"The 50,000 poses take {peak_megabytes(solve_city, 50_000):.0f} MB.\n")
