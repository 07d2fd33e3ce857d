"""Adapting a network to one's own noisy images, without any clean one."""

import copy
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning import LightningModule, Trainer
from torch import Tensor
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torchsep.core import checks, safe
from torchsep.core.solver import training_view
from torchsep.core.tensors import TensorLike
from torchsep.imaging.plug_and_play import PlugAndPlay
from torchsep.operators import Operator
from torchsep.training.data.noisy_images import Example, NoisyImages

# The nudge whose effect shows how much of the noise an answer keeps, in units of the noise.
_NUDGE = 0.25
_PRIOR_RATE, _KNOB_RATE = 5e-4, 1e-2
# Gradients reach so many of the last layers. The weights are averaged over the last steps.
_TRACKED_LAYERS, _AVERAGED_SHARE = 7, 0.17


def finetune(
    net: PlugAndPlay,
    images: Sequence[TensorLike],
    op: TensorLike | Operator | None = None,
    *,
    steps: int = 300,
    seed: int = 0,
) -> PlugAndPlay:
    """Tune a copy of an unrolled `PlugAndPlay` to noisy measurements, for `restore(solver=...)`.

    The loss is Stein's unbiased estimate of the error, which needs no clean image. The noise is
    measured as `restore` does, and must be independent from pixel to pixel. Some of the data are
    held out. If the copy is not clearly better on those, a warning says so, and `net` is returned.

    Args:
        net: Such as `pretrained("image-general-2")`. It trains on its own device.
        images: Noisy frames of at least 48 x 96 pixels, grey or in colour, of any sizes. With `op`,
            two or more measurements by that operator.
        op: As for `restore`.
        steps: Of Adam. The default takes about a minute on two CPU cores, without `op`.
        seed: Chooses the crops and the nudges.
    """
    if not isinstance(net, PlugAndPlay) or net.schedule is None:
        raise TypeError('net must be an unrolled PlugAndPlay, as ts.pretrained("image-general-2")')
    steps, device = checks.integer("steps", steps, least=1), next(net.parameters()).device
    data = NoisyImages(images, op, checks.integer("seed", seed, least=0), device)
    module = _Tuning(copy.deepcopy(net), steps)
    with _quietly(), torch.inference_mode(False), torch.enable_grad():
        Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            max_steps=steps,
            gradient_clip_val=1.0,
            barebones=True,
        ).fit(module, data.training(steps))
    tuned = module.averaged.module.to(device)
    assert isinstance(tuned, PlugAndPlay)
    with torch.no_grad():
        gains = torch.cat([_risks(net, each) - _risks(tuned, each) for each in data.held_out()])
    if gains.mean() > gains.std().nan_to_num(0) / len(gains) ** 0.5:
        return tuned
    warnings.warn("tuning gained nothing on the held-out data, so net is returned", stacklevel=2)
    return net


def _risks(net: PlugAndPlay, example: Example) -> Tensor:
    """Each item's mean squared error in the data, in units of the noise, plus about 1."""
    y, op, weight, nudge = example
    signs = y.new_tensor([1, -1]).reshape(2, *[1] * y.ndim)
    nudged = y + signs * _NUDGE * nudge / weight.clamp(min=1e-6)
    weighted = None if (weight == 1).all() else weight.expand_as(nudged).flatten(0, 1)
    found = net(nudged.flatten(0, 1), op, 1.0, weighted)
    up, down = op(found).unflatten(0, (2, -1)) * weight
    misfit = (safe.squared(up - weight * y) + safe.squared(down - weight * y)) / 2
    kept = (nudge.conj() * (up - down)).real / _NUDGE
    return (misfit + kept).flatten(1).mean(1)


class _Tuning(LightningModule):
    def __init__(self, net: PlugAndPlay, steps: int) -> None:
        super().__init__()
        self.net = net
        decay = max(1 - 1 / (_AVERAGED_SHARE * steps), 0)
        self.averaged = AveragedModel(net, multi_avg_fn=get_ema_multi_avg_fn(decay))

    def training_step(self, batch: Example, index: int) -> Tensor:
        layers = self.net.max_iter
        view = training_view(self.net, layers, min(layers, _TRACKED_LAYERS))
        assert isinstance(view, PlugAndPlay)
        return _risks(view, batch).mean()

    def transfer_batch_to_device(self, batch: Any, *_: Any, **__: Any) -> Any:
        return batch  # it was drawn there

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for weights in self.net.parameters():
            if weights.grad is not None:
                weights.grad.nan_to_num_(0, 0, 0)

    def on_train_batch_end(self, *_: Any) -> None:
        self.averaged.update_parameters(self.net)

    def configure_optimizers(self) -> Any:
        named = list(self.net.named_parameters())
        groups = [
            {
                "params": [p for name, p in named if name.startswith("schedule.") == knobs],
                "lr": rate,
            }
            for knobs, rate in ((True, _KNOB_RATE), (False, _PRIOR_RATE))
        ]
        return torch.optim.Adam(groups)


@contextmanager
def _quietly() -> Iterator[None]:
    """Lightning's remarks on its set-up mean nothing to the caller."""
    log = logging.getLogger("lightning.pytorch")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        log.setLevel(level)
