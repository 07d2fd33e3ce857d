"""The processes that torchrun or SLURM has started for one command."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch

# The first process to finish waits for the last, however long its files take.
_PATIENCE = timedelta(days=30)


@dataclass
class Team:
    rank: int = 0
    local_rank: int = 0
    size: int = 1
    _exchange: object = field(default=None, init=False)

    def device(self, name: str) -> str:
        """With "cuda", the processes of a machine take turns at the GPUs that they see."""
        count = torch.cuda.device_count() if name == "cuda" and self.size > 1 else 0
        return f"cuda:{self.local_rank % count}" if count else name

    def in_any(self, flags: list[bool]) -> list[bool]:
        """Which flags are set in any process, once all have given theirs."""
        if self.size == 1:
            return flags
        counts = torch.tensor(flags, dtype=torch.int32)
        exchange: Any = torch.distributed.all_reduce(counts, async_op=True)
        exchange.wait()
        # It must outlive the group. If Gloo's thread were the one to free its tensors, it would
        # wait for the interpreter's lock, which torch 2.7 holds while it waits for that thread.
        self._exchange = exchange
        return counts.bool().tolist()


@contextmanager
def team() -> Iterator[Team]:
    if (shape := _machines_and_processes()) is None:
        yield Team()
        return
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy

    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    # The processes exchange only flags, so they meet on the CPU whatever they compute on.
    strategy = DDPStrategy(process_group_backend="gloo", timeout=_PATIENCE)
    fabric = Fabric(accelerator="cpu", strategy=strategy, num_nodes=shape[0], devices=shape[1])
    fabric.launch()
    members = Team(fabric.global_rank, fabric.local_rank, fabric.world_size)
    try:
        yield members
    finally:
        torch.distributed.destroy_process_group()


def _machines_and_processes() -> tuple[int, int] | None:
    """How many machines there are, and processes on each; None for a process that is alone."""
    settings = os.environ
    if "TORCHELASTIC_RUN_ID" in settings:
        size, each = int(settings["WORLD_SIZE"]), int(settings["LOCAL_WORLD_SIZE"])
        return (size // each, each) if size > 1 else None
    size, machines = int(settings.get("SLURM_NTASKS", 1)), int(settings.get("SLURM_NNODES", 1))
    # A shell in an allocation, and a batch script outside srun, see the job's variables too.
    script = "SLURM_SUBMIT_DIR" in settings and "SLURM_STEP_ID" not in settings
    if size == 1 or script or settings.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return None
    # Fabric insists on this variable, which `srun --ntasks` does not set.
    return machines, int(settings.setdefault("SLURM_NTASKS_PER_NODE", str(-(-size // machines))))
