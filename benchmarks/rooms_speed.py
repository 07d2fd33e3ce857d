"""The seconds that the methods of `rooms` and `crowds` take, on the first recording of each."""

import torch

from benchmarks import crowds, rooms
from benchmarks.harness import data_dir, table, timed, timed_peer
from benchmarks.room_problems import recorded


def seconds(title, methods, x):
    own, peers = methods
    rows = [[name, timed(lambda: method(x), 2)[0]] for name, method in own.items()]
    rows += [[name, timed_peer(lambda: method(x), 1)[0]] for name, method in peers.items()]
    table(title, ["Method", "Seconds"], rows)


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    pair = rooms.TRANSFORM.analyse(recorded(folder).x)
    seconds("Two talkers, two microphones, 10 s", rooms.methods(), pair)
    seconds("Three talkers, two microphones, 8 s", crowds.methods(), next(crowds.crowds(folder)).x)
