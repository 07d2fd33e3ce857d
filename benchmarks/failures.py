"""How often `ts.separate` announces a separation of sound that has failed, and one that has not."""

import re
import warnings

import numpy as np
import soundfile
import torch

import torchsep as ts
from benchmarks.harness import data_dir, progress, table
from benchmarks.room_problems import RATE, heard, recorded, varied_responses
from tests.problems import clips, panning, voices

DRAWS = 12
ALARM = re.compile("probably failed")


class Scenes:
    """Recordings of 4 to 10 s, with the sources' levels within 3 dB of each other."""

    def __init__(self, folder):
        self.folder, self.random = folder, np.random.default_rng(0)

    def talkers(self, count):
        length = RATE * self.random.integers(4, 11)
        dry = voices(self.folder / "speech/test", count, length, self.random)
        return dry * torch.tensor(10 ** self.random.uniform(-0.075, 0.075, (count, 1))).float()

    def music(self):
        return clips(self.folder, 4)[[self.random.integers(3), 3]]

    def measured(self, dry, spread=True):
        places = np.arange(-90, 91, 5)
        while True:
            azimuths = np.sort(self.random.choice(places, len(dry)))
            if not spread or np.diff(azimuths).min() >= 30:
                break
        paths = [
            self.folder / f"rooms/surrey/surrey_roomA_az{azimuth:+03d}.flac"
            for azimuth in (azimuths if spread else [azimuths[0]] * len(dry))
        ]
        return heard(dry, np.stack([soundfile.read(path)[0].T for path in paths])).sum(0)

    def simulated(self, talkers, microphones):
        responses = varied_responses(self.random, talkers, microphones)
        return heard(self.talkers(talkers), responses).sum(0)

    def panned(self, count):
        slack = np.sort(self.random.uniform(0, 90 - 15 * (count - 1), count))
        return panning(*slack + 15 * np.arange(count)) @ self.talkers(count)

    def noisy(self, x):
        noise = torch.tensor(self.random.normal(size=x.shape)).float()
        return x + 10 ** (-25 / 20) * x.std() * noise

    def unrelated(self):
        dry = self.talkers(4)
        return torch.stack([self.measured(dry[:2])[0], self.measured(dry[2:])[1]])

    def out_of_step(self):
        left, right = self.measured(self.talkers(2))
        return torch.stack([left, right.roll(RATE)])


def cases(s):
    """For good and bad recordings: a name, what draws one, and the options of `separate`."""
    room = {"room": True}
    good = [
        ("The recorded pair", lambda: recorded(s.folder).x, room),
        ("2 talkers, measured room", lambda: s.measured(s.talkers(2)), room),
        ("The same, with noise at 25 dB", lambda: s.noisy(s.measured(s.talkers(2))), room),
        ("A talker and a trumpet, measured room", lambda: s.measured(s.music()), room),
        ("2 talkers, simulated room", lambda: s.simulated(2, 2), room),
        ("3 talkers, 3 microphones", lambda: s.simulated(3, 3), room),
        ("2 talkers, 4 microphones", lambda: s.simulated(2, 4), room | {"n_sources": 2}),
        ("2 panned talkers", lambda: s.panned(2), {}),
        ("3 panned talkers, 3 outputs", lambda: s.panned(3), {"n_sources": 3}),
    ]
    bad = [
        ("3 talkers, measured room", lambda: s.measured(s.talkers(3)), room),
        ("4 talkers, measured room", lambda: s.measured(s.talkers(4)), room),
        ("3 talkers, 2 microphones, simulated room", lambda: s.simulated(3, 2), room),
        ("4 talkers, 3 microphones", lambda: s.simulated(4, 3), room),
        ("3 talkers, 3 microphones, 2 outputs", lambda: s.simulated(3, 3), room | {"n_sources": 2}),
        ("2 talkers in one place", lambda: s.measured(s.talkers(2), spread=False), room),
        ("Channels of two recordings", s.unrelated, {}),
        ("Channels a second apart", s.out_of_step, {}),
        ("3 panned talkers, 2 outputs", lambda: s.panned(3), {}),
        ("4 panned talkers, 3 outputs", lambda: s.panned(4), {"n_sources": 3}),
    ]
    return {"False alarms on good recordings": good, "Hits on bad recordings": bad}


def told(x, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        ts.separate(x, rate=RATE, **options)
    return [str(warning.message) for warning in caught]


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    net = ts.pretrained("speech-room")
    for title, kinds in cases(Scenes(folder)).items():
        rows = []
        for name, draw, options in kinds:
            recordings = [draw() for _ in range(1 if "recorded pair" in name else DRAWS)]
            solvers = [None, net] if options.get("room") else [None]
            said = [[told(x, solver=each, **options) for x in recordings] for each in solvers]
            alarms = [sum(any(map(ALARM.search, one)) for one in each) for each in said]
            others = sum(any(not ALARM.search(message) for message in one) for one in said[0])
            rows.append([name, len(recordings), *[*alarms, ""][:2], others])
            progress(f"{name}: {alarms} of {len(recordings)}")
        header = ["Recording", "Count", "Default solver", "speech-room", "Other warnings"]
        table(title, header, rows)
