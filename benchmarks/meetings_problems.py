"""The meetings on which `enhance` is judged: talkers in rooms, with kitchen noise or without."""

import functools
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from scipy.signal import fftconvolve

from benchmarks.room_problems import RATE, Room
from tests.problems import voices
from torchsep.signals.transforms import STFT

LENGTH, CASES = 8 * RATE, 8
SENSOR_NOISE, EARLY = 10 ** (-50 / 20), RATE // 20
SOUND_SPEED = 343


class Seating(NamedTuple):
    """Impulse responses `(talkers, microphones, time)`, and where the microphones are."""

    responses: np.ndarray
    places: np.ndarray | None = None

    def of(self, talkers, microphones=slice(None)):
        places = None if self.places is None else self.places[microphones]
        return Seating(self.responses[:talkers, microphones], places)


def simulated(random, talkers, microphones, rt60):
    """The talkers are 1 to 1.7 m from a ring of microphones that is 8 to 20 cm across."""
    import pyroomacoustics as pra

    size = random.uniform([5.5, 4.5, 2.8], [7.5, 6, 3.3])
    absorption, order = pra.inverse_sabine(rt60, size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=order)
    centre = np.array([*size[:2] / 2 + random.uniform(-0.3, 0.3, 2), 1.2])

    def around(angles, radius, height):
        return centre + np.stack(
            [radius * np.cos(angles), radius * np.sin(angles), 0 * angles + height], 1
        )

    places = around(2 * np.pi * np.arange(microphones) / microphones, random.uniform(0.04, 0.1), 0)
    room.add_microphone_array(places.T)
    angles = np.pi * (random.permutation(talkers) + random.uniform(0.3, 0.7, talkers)) / talkers
    for place in around(angles, random.uniform(1, 1.7, talkers), 0.2):
        room.add_source(place)
    room.compute_rir()
    length = round(1.2 * rt60 * RATE)
    padded = [[np.pad(each, (0, length))[:length] for each in row] for row in room.rir]
    return Seating(np.transpose(padded, (1, 0, 2)), places)


def measured(folder, random, talkers):
    """Two ears in a room with an RT60 of 0.32 s, and talkers who are 35 degrees apart or more."""
    slack = np.sort(random.integers(0, 37 - 7 * (talkers - 1), talkers))
    azimuths = 5 * (slack + 7 * np.arange(talkers)) - 90
    paths = [folder / f"rooms/surrey/surrey_roomA_az{azimuth:+03d}.flac" for azimuth in azimuths]
    return Seating(np.stack([soundfile.read(path)[0].T for path in paths]))


def diffuse(noise, places, length, random):
    """Mono noise, shifted for each microphone and mixed to the coherence of a diffuse field."""
    shifts = random.integers(len(noise)) + len(noise) * np.arange(len(places)) // len(places)
    shifted = torch.tensor(np.stack([np.resize(np.roll(noise, s), length) for s in shifts])).float()
    transform, places = STFT(512), torch.tensor(places).float()
    hertz = torch.fft.rfftfreq(512, 1 / RATE)[:, None, None]
    values, vectors = torch.linalg.eigh(
        (2 * hertz * torch.cdist(places, places) / SOUND_SPEED).sinc()
    )
    root = (vectors * values.relu().sqrt()[:, None] @ vectors.mT).cfloat()
    mixed = root @ transform.analyse(shifted / shifted.std(1, keepdim=True)).transpose(0, 1)
    return transform.synthesise(mixed.transpose(0, 1), (length,))


def meeting(dry, seating, random, noise=None, snr=None, early=EARLY):
    """A `Room` whose sources are the talkers' direct sound and 50 ms, at the first microphone."""
    length, x, sources = dry.shape[1], 0, []
    for talker, responses in zip(dry.numpy(), seating.responses.astype("f"), strict=True):
        x = x + torch.tensor(fftconvolve(talker[None], responses)[:, :length])
        direct = np.argmax(abs(responses[0]) > abs(responses[0]).max() / 2)
        sources.append(fftconvolve(talker, responses[0, : direct + early])[:length])
    level = x[0].std()
    if noise is not None:
        field = diffuse(noise, seating.places, length, random)
        x = x + 10 ** (-snr / 20) * level * field / field[0].std()
    x = x + SENSOR_NOISE * level * torch.from_numpy(random.standard_normal(x.shape, "f"))
    return Room("", 0.05 * x / level, 0.05 * torch.tensor(np.stack(sources)) / level)


def kitchen(folder):
    return soundfile.read(folder / "rooms/noise/doing_the_dishes.wav", dtype="float32")[0]


@functools.cache
def situations(folder, seed=0):
    """The recordings of each situation, by its name. The first four are the peers' too."""
    random, noise, shares = np.random.default_rng(seed), kitchen(folder), np.linspace(0, 1, CASES)

    def heard(seating, snr=None, turns=False):
        count = len(seating.responses)
        dry = voices(folder / "speech/test", count, LENGTH, random)
        if turns:
            dry = dry * (torch.arange(LENGTH) * count // LENGTH == torch.arange(count)[:, None])
        return meeting(dry, seating, random, None if snr is None else noise, snr)

    echoing = [simulated(random, 2, 4, 0.4 + 0.4 * share) for share in shares]
    arrays = [simulated(random, 3, (4, 6, 8)[i % 3], 0.2 + 0.3 * s) for i, s in enumerate(shares)]
    pairs = [measured(folder, random, 3) for _ in shares[::2]]
    pairs += [simulated(random, 3, 2, 0.2 + 0.1 * share) for share in shares[::2]]
    noisy = list(zip(arrays, random.permutation(shares), strict=True))
    mixed = [*arrays[::2], *pairs[::2]]
    return {
        "RT60 0.4 to 0.8 s, two talkers, 2 microphones": [heard(s.of(2, [0, 2])) for s in echoing],
        "The same, 4 microphones": [heard(seating) for seating in echoing],
        "One talker, noise at 5 to 10 dB, 4 to 8 microphones": [
            heard(seating.of(1), 5 + 5 * share) for seating, share in noisy
        ],
        "Two talkers, noise at 5 to 15 dB, 4 to 8 microphones": [
            heard(seating.of(2), 5 + 10 * share) for seating, share in noisy
        ],
        "Two talkers, the measured room": [heard(measured(folder, random, 2)) for _ in shares],
        "Three talkers, 2 microphones": [heard(seating) for seating in pairs],
        "Three talkers, 4 to 8 microphones": [heard(seating) for seating in arrays],
        "One talker, 2 to 8 microphones": [heard(seating.of(1)) for seating in mixed],
        "Two talkers in turns": [heard(seating.of(2), turns=True) for seating in mixed],
        "Three talkers in turns": [heard(seating, turns=True) for seating in mixed],
    }


def long_meeting(clips, noise, minutes=10, seed=0):
    """Four microphones, and three talkers whose turns overlap. The third speaks once, for 15 s.

    `clips(count, length, random)` gives voices.
    """
    random, length, turn = np.random.default_rng(seed), minutes * 60 * RATE, 6 * RATE
    dry, starts = torch.zeros(3, length), range(0, length - turn, 5 * RATE)
    rare = range(3 * len(starts) // 4, 3 * len(starts) // 4 + 3)
    for number, start in enumerate(starts):
        talker = 2 if number in rare else number // 2 % 2
        dry[talker, start : start + turn] = clips(1, turn, random)[0]
    return meeting(dry, simulated(random, 3, 4, 0.45), random, noise, 15)
