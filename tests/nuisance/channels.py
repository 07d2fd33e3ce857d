"""The nuisances of channels of sound or EEG, `(channels, time)`.

A scene's `truth` is each source as each channel hears it, `(sources, channels, time)`. A known
mixing matrix is `given["mixing"]`, with a row for each channel.
"""

from functools import partial

import torch

from tests.nuisance.frame import Nuisance

PLACES = {"first": 0, "second": 1, "last": -1}
_FEW = 6


def heard(scene, channel=None):
    """The scored part of the sources at a channel: by default the first that hears any."""
    if channel is None:
        channel = int(scene.truth.abs().amax((0, 2)).nonzero()[0])
    return scene.truth[:, channel][:, scene.scored]


def _by_rows(scene, change):
    """The same linear change of the channels in the data, the truth and a known matrix."""
    given = {k: change(v) if k == "mixing" else v for k, v in scene.given.items()}
    truth = change(scene.truth.transpose(0, 1)).transpose(0, 1)
    return scene.but(x=change(scene.x), truth=truth, given=given)


def gain(scene, place, factor):
    def change(rows):
        rows = rows.clone()
        rows[place] *= factor
        return rows

    return _by_rows(scene, change)


def offsets(scene):
    shares = torch.tensor([0.3, -0.15]).repeat(len(scene.x))[: len(scene.x), None]
    return scene.but(x=scene.x + shares * scene.x.std())


def large_offset(scene):
    x = scene.x.clone()
    x[-1] += 100 * x.std()
    return scene.but(x=x)


def reverse(scene):
    return _by_rows(scene, lambda rows: rows.flip(0))


def added(scene, place, copied=0.0, hiss=0.0):
    """One more channel: a copy of the first, times `copied`, and hiss as a share of the level."""
    place = len(scene.x) if place < 0 else place
    scene = _by_rows(scene, lambda rows: torch.cat([rows[:place], copied * rows[:1], rows[place:]]))
    scene.x[place] += hiss * scene.x.std() * torch.randint_like(scene.x[0], -1, 2)
    return scene


def padded(scene, before, after, tone):
    """`before` and `after` are shares of the length; `tone` is a share of the level."""
    length = scene.x.shape[-1]
    widths = (round(before * length), round(after * length))
    x, truth = (torch.nn.functional.pad(part, widths) for part in (scene.x, scene.truth))
    scored = slice(widths[0], widths[0] + length)
    room = tone * scene.x.std() * torch.randn_like(x)
    room[:, scored] = 0
    return scene.but(x=x + room, truth=truth, scored=scored)


def _spoiled(scene, x):
    """What was overwritten cannot be recovered, so only the other samples are scored."""
    return scene.but(x=x, scored=(x == scene.x).all(0))


def clipped(scene):
    limit = scene.x.abs().flatten().quantile(0.998)
    return _spoiled(scene, scene.x.clamp(-limit, limit))


def overwritten(scene, value):
    x, (channels, length) = scene.x.clone(), scene.x.shape
    signs = torch.randn(_FEW).sign().to(x)
    x[torch.randint(channels, (_FEW,)), torch.randint(length, (_FEW,))] = value * x.std() * signs
    return _spoiled(scene, x)


def _nuisance(name, spoil, cause, **settings):
    return Nuisance(name, "channels", partial(spoil, **settings), cause)


SILENT = "dead|silent|constant|no signal|hiss"
NUISANCES = [
    _nuisance("quiet last channel", gain, "gain|quiet", place=-1, factor=0.003),
    _nuisance("loud last channel", gain, "gain|loud", place=-1, factor=100),
    _nuisance("quiet first channel", gain, "gain|quiet", place=0, factor=0.01),
    _nuisance("offsets", offsets, "offset"),
    _nuisance("large offset", large_offset, "offset"),
    _nuisance("reversed channels", reverse, "order"),
    *(_nuisance(f"dead {name} channel", added, SILENT, place=at) for name, at in PLACES.items()),
    *(
        _nuisance(f"hissing {name} channel", added, SILENT, place=at, hiss=1e-3)
        for name, at in PLACES.items()
    ),
    *(
        _nuisance(f"repeated {name} channel", added, "repeat|cop|duplicate", place=at, copied=1)
        for name, at in PLACES.items()
        if at  # a copy before the first is a copy after it
    ),
    _nuisance("silence around", padded, "silen", before=0.5, after=1, tone=0),
    _nuisance("room tone around", padded, "room tone|quiet|noise", before=0.5, after=2, tone=0.03),
    _nuisance("clipped samples", clipped, "clip"),
    _nuisance("wild samples", overwritten, "wild|outl|spike|click", value=300),
    _nuisance("missing samples", overwritten, "missing|NaN", value=torch.nan),
]
