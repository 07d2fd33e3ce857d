"""Which solver `restore` gives each image to."""

import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.imaging.plug_and_play import ImageSolution, PlugAndPlay
from torchsep.io.shipped import pretrained
from torchsep.operators import Operator
from torchsep.priors import PatchShrinkage, VolumeVariation


class Choice(NamedTuple):
    """A solver, and the items `(batch,)` whose answers it gives."""

    name: str
    solver: PlugAndPlay
    items: Tensor


def choose(
    solver: PlugAndPlay | None, volume: bool, difficult: Tensor, counts: Tensor, nonnegative: Tensor
) -> list[Choice]:
    """The user's solver, or else the newest network, but for the items on which it loses.

    Those are the `difficult` ones, and by its card `counts` that come with weights.
    """
    everything = torch.ones_like(difficult)
    if solver is not None:
        kinds = [Choice("the given solver", solver, everything)]
    elif volume:
        # The multiplicative start has done the sharpening.
        few = PlugAndPlay(VolumeVariation(steps=2), annealing=0.8, cg_steps=2, max_iter=12, tol=0)
        kinds = [Choice("PlugAndPlay with VolumeVariation", few, everything)]
    else:
        kinds = [Choice("PlugAndPlay", PlugAndPlay(PatchShrinkage(stride=2)), difficult)]
        for name, items in (("image-general", counts), ("image-general-2", ~counts)):
            if (own := items & ~difficult).any():
                kinds.append(Choice(name, pretrained(name).to(own.device), own))
    choices = []
    for name, kind, items in kinds:
        for flag in (False, True):
            if (own := items & (nonnegative == flag)).any():
                view = copy.copy(kind)
                view.nonnegative = flag
                choices.append(Choice(name, view, own.flatten()))
    return choices


def solve(
    choices: list[Choice],
    y: Tensor,
    op: Operator,
    noise_std: Tensor,
    weight: Tensor | None,
    start: Tensor | None,
) -> ImageSolution:
    """An operator may differ from item to item, so each solver takes the whole batch."""
    found = None
    for _, solver, items in choices:
        own = solver.solve(y, op, noise_std, weight, start=start if solver.nonnegative else None)
        if found is not None:
            chosen = items.reshape(own.status.shape)
            new, old = (each.value.reshape(len(items), -1) for each in (own, found))
            value = torch.where(items[:, None], new, old).reshape(own.value.shape)
            own = replace(own, value=value, status=torch.where(chosen, own.status, found.status))
        found = own
    assert found is not None
    return found
