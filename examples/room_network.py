"""Train an audio network that has IVA as a layer, from end to end.

python examples/room_network.py FOLDER_OF_SOUND_CLIPS

Two clips play in a simulated room. A small prior steers the unrolled IVA, and a second network then
masks what the filters could not cancel.
"""

import argparse

import torch
from torch import nn
from tqdm import trange

import torchsep as ts

RATE, FRAME = 8000, 1024


class BandPrior(nn.Module):
    """A variance model: a learned blend of a frame's power and the power of the nearby bins."""

    def __init__(self):
        super().__init__()
        self.nearby = nn.Parameter(torch.tensor(-3.0))

    def forward(self, power):
        local = nn.functional.avg_pool2d(power, (9, 1), 1, (4, 0), count_include_pad=False)
        return power.mean(2, keepdim=True) + self.nearby.exp() * local


class Separator(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.register_buffer("window", torch.hann_window(FRAME))
        self.iva = ts.IVA(prior=BandPrior()).unroll(layers=3)
        self.mask = nn.Sequential(
            nn.Conv2d(1, width, 3, padding=1), nn.ReLU(), nn.Conv2d(width, 1, 3, padding=1)
        )
        nn.init.constant_(self.mask[2].bias, 2.0)

    def forward(self, x):
        """`(2, time)` to `(2, time)`."""
        sources = self.iva(torch.stft(x, FRAME, window=self.window, return_complex=True))
        power = sources.real.square() + sources.imag.square() + 1e-10
        shares = power / power.sum(0, keepdim=True)
        masked = sources * self.mask(4 * shares[:, None] - 2)[:, 0].sigmoid()
        return torch.istft(masked, FRAME, window=self.window, length=x.shape[1])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    data = ts.training.RoomData(options.folder, rate=RATE, seconds=4, rt60=(0.1, 0.3))

    def score(separate, split, number):
        (x,), (sources,), _ = data.draw(split, number)
        return ts.metrics.si_sdr(separate(x), sources).mean()

    model = Separator()
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    for step in trange(options.steps, delay=2):
        optimiser.zero_grad()
        (-score(model, "train", step)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()

    rivals = {"network": model, "IVA alone": lambda x: ts.separate(x, room=True, frame=FRAME)}
    with torch.no_grad():
        scores = {
            name: float(sum(score(rival, "test", number) for number in range(8)) / 8)
            for name, rival in rivals.items()
        }
    for name, decibels in scores.items():
        print(f"{name}: {decibels:.1f} dB SI-SDR in held-out rooms")
    return scores


if __name__ == "__main__":
    main()
