"""`enhance`, which takes a meeting and gives each talker, dry and clean."""

import warnings

import torch
from torch import Tensor

from torchsep.blind.ica.base import check_orientation
from torchsep.core import checks
from torchsep.core.tensors import TensorLike, as_floating, restore
from torchsep.signals.meetings.enhancement import estimated
from torchsep.signals.recording import Recording


def enhance(x: TensorLike, rate: float, n_sources: int | None = None) -> Tensor:
    """Count the talkers in a recording, separate them, and remove the echoes and the noise.

    It first looks at the channels as `separate` does, and warns of what it repairs. The talkers
    must keep their places. One microphone cannot separate, so it gives all the speech as one.
    No gradients pass through; for those, use `WPE`, `IVA` and `FCA` themselves.

    Args:
        x: Shape `(channels, samples)`, or `(samples,)` for one microphone; a second or more.
        rate: The sample rate in Hz, from 8,000.
        n_sources: The number of talkers; by default they are counted.

    Returns:
        Shape `(talkers, samples)`, the loudest first: each one's direct sound and early echoes, as
        the first working microphone hears them. Silence or noise alone gives a warning and no rows.
    """
    (sound,), precision = as_floating(x=x)
    if sound.is_complex():
        raise TypeError("x must be sound, which is real; for an STFT, use WPE, IVA or FCA")
    if sound.ndim not in (1, 2) or not sound.numel():
        raise ValueError(f"x must have shape (channels, samples), not {tuple(sound.shape)}")
    check_orientation(sound := torch.atleast_2d(sound))
    rate = checks.number("rate", rate, above=0)
    n_sources = None if n_sources is None else checks.integer("n_sources", n_sources, least=1)
    # Double precision is slower, and gives no better talkers.
    enhancement = estimated(Recording(sound.detach().float(), sound.device), rate, n_sources)
    talkers = torch.cat([*enhancement.blocks()] or [sound[:0].detach()], 1)
    for message in enhancement.warnings():
        warnings.warn(message, stacklevel=2)
    return restore(talkers, precision)
