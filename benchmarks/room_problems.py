"""The recordings on which separation in rooms is judged, and its measure."""

from typing import NamedTuple

import numpy as np
import soundfile
import torch
from scipy.signal import fftconvolve

from tests.problems import voices

RATE, LENGTH = 16_000, 160_000
AZIMUTHS = [(-45, 0), (-30, 30), (0, 60), (-90, -20), (15, 75), (-60, 45)]


class Room(NamedTuple):
    """`x (microphones, time)`, and each talker as the first microphone hears them."""

    name: str
    x: torch.Tensor
    sources: torch.Tensor


def from_images(name, images):
    """`images` has shape `(talkers, microphones, time)`."""
    images = torch.tensor(np.asarray(images)[..., :LENGTH], dtype=torch.float32)
    return Room(name, images.sum(0), images[:, 0])


def recorded(folder):
    paths = sorted((folder / "rooms/recorded").glob("*.flac"))
    return from_images("recorded", [soundfile.read(path)[0].T for path in paths])


def measured(folder, dry, azimuths):
    paths = [folder / f"rooms/surrey/surrey_roomA_az{azimuth:+03d}.flac" for azimuth in azimuths]
    images = [
        fftconvolve(talker[None], soundfile.read(path)[0].T)
        for talker, path in zip(dry.numpy(), paths, strict=True)
    ]
    return from_images(f"measured, {azimuths[0]} and {azimuths[1]} degrees", images)


def simulated(dry, rt60, random, microphones=None):
    """A room of 6 x 5 x 3 m, with the talkers 1.5 m from a ring of microphones 10 cm across."""
    import pyroomacoustics as pra

    size, centre, talkers = [6, 5, 3], np.array([2.9, 2.4, 1.4]), len(dry)
    absorption, order = pra.inverse_sabine(rt60, size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=order)

    def around(angles, radius):
        return centre[:, None] + radius * np.stack([np.cos(angles), np.sin(angles), 0 * angles])

    count = microphones or talkers
    room.add_microphone_array(around(2 * np.pi * np.arange(count) / count, 0.05))
    angles = np.pi * (np.arange(talkers) + random.uniform(0.3, 0.7, talkers)) / talkers
    for place, talker in zip(around(angles, 1.5).T, dry.numpy(), strict=True):
        room.add_source(place, signal=talker)
    images = room.simulate(return_premix=True)
    return from_images(f"simulated, {talkers} x {count}, RT60 {rt60} s", images)


def varied_responses(random, talkers, microphones):
    """Impulse responses `(talkers, microphones, time)` of a random room, array and seating."""
    import pyroomacoustics as pra

    size, rt60 = random.uniform([5, 5, 2.5], [8, 7, 3.2]), random.uniform(0.16, 0.5)
    absorption, order = pra.inverse_sabine(rt60, size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=min(order, 40))
    centre = np.array([*size[:2] / 2, 1.3]) + random.uniform(-0.2, 0.2, 3)

    def around(angles, radius):
        return centre[:, None] + radius * np.stack([np.cos(angles), np.sin(angles), 0 * angles])

    radius = np.exp(random.uniform(np.log(0.02), np.log(0.25)))
    room.add_microphone_array(around(2 * np.pi * np.arange(microphones) / microphones, radius))
    angles = np.pi * (random.permutation(talkers) + random.uniform(0.2, 0.8, talkers)) / talkers
    for place in around(angles, random.uniform(0.8, 2, talkers)).T:
        room.add_source(place)
    room.compute_rir()
    length = round(rt60 * RATE)
    padded = [[np.pad(each, (0, length))[:length] for each in row] for row in room.rir]
    return np.transpose(padded, (1, 0, 2))


def heard(dry, responses):
    """Each talker at each microphone, `(talkers, microphones, time)`."""
    images = fftconvolve(dry.numpy()[:, None], responses, axes=2)[..., : dry.shape[1]]
    return torch.tensor(images, dtype=torch.float32)


def rooms(folder, seed=0):
    """The recorded pair, six measured ones, and two draws of each of four simulated rooms."""
    random = np.random.default_rng(seed)

    def talkers(count):
        return voices(folder / "speech/test", count, LENGTH, random)

    yield recorded(folder)
    for azimuths in AZIMUTHS:
        yield measured(folder, talkers(2), azimuths)
    for count, rt60 in [(2, 0.2), (2, 0.4), (3, 0.2), (3, 0.4)] * 2:
        yield simulated(talkers(count), rt60, random)


def sdr_gain(room, found):
    """In dB, over the first microphone, with distortion filters of 512 taps."""
    import fast_bss_eval

    sources, mixture = room.sources.double().numpy(), room.x[:1].double().numpy()
    before = [fast_bss_eval.sdr(source[None], mixture, 512)[0] for source in sources]
    after = fast_bss_eval.sdr(sources, np.asarray(found, float), 512)
    return float(np.mean(after) - np.mean(before))
