"""Train a small network that tells an unrolled IRLS which source to expect in each STFT bin.

python examples/audio_network.py FOLDER_OF_WAV_FILES

Three clips are panned into two channels. Every second file of the folder is held out.
"""

import argparse
import itertools
from pathlib import Path

import soundfile
import torch
from scipy.signal import resample_poly
from torch import nn
from tqdm import trange

import torchsep as ts

RATE, FRAME, HOP = 16_000, 1024, 256
ANGLES = torch.tensor([15.0, 45.0, 75.0]).deg2rad()
MIXING = torch.stack([ANGLES.cos(), ANGLES.sin()])
CROP, LONGEST_TEST = 6 * FRAME, 10 * RATE


class Separator(nn.Module):
    def __init__(self, width=24):
        super().__init__()
        self.register_buffer("mixing", MIXING)
        self.register_buffer("window", torch.hann_window(FRAME))
        self.network = nn.Sequential(
            nn.Conv2d(6, width, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.GELU(),
            nn.Conv2d(width, 3, 3, padding=1),
        )
        self.solver = ts.IRLS(0.5).unroll(layers=3)

    def forward(self, x):
        """`(2, time)` to `(3, time)`."""
        spectra = torch.stft(x, FRAME, HOP, window=self.window, return_complex=True)
        # The network sees each source's beam, and what is left when that source is cancelled.
        nulls = self.mixing.T.flip(1) * x.new_tensor([1, -1])
        beams = torch.tensordot(torch.cat([self.mixing.T, nulls]).to(spectra), spectra, 1).abs()
        level = nn.functional.avg_pool2d(beams.mean(0, keepdim=True), 5, 1, 2) + 1e-8
        weights = self.network((beams / level + 0.02).log()).softmax(0).permute(1, 2, 0) + 0.01
        # A longer column makes its source cheaper, which is how a prior enters any sparse solver.
        sources = weights * self.solver(
            spectra.permute(1, 2, 0), self.mixing * weights[..., None, :]
        )
        return torch.istft(
            sources.permute(2, 0, 1), FRAME, HOP, window=self.window, length=x.shape[1]
        )


def read_clips(folder):
    clips = []
    for path in sorted(p for p in Path(folder).iterdir() if p.suffix.lower() == ".wav"):
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
        clip = torch.from_numpy(resample_poly(samples.mean(1), RATE, rate)).float()
        if len(clip) > CROP and clip.any():
            clips.append(0.05 * clip / clip.std())
    if len(clips) < 6:
        raise SystemExit(f"{folder} needs at least 6 WAV files with half a second of sound each")
    return clips[::2], clips[1::2]


def train(model, clips, steps):
    optimiser = torch.optim.Adam(
        [
            {"params": model.network.parameters(), "lr": 5e-3},
            {"params": model.solver.parameters(), "lr": 3e-2},
        ]
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    def crop(clip):
        first = int(torch.randint(len(clip) - CROP, ()))
        return clip[first : first + CROP] * (0.5 + torch.rand(()))

    for _ in trange(steps, disable=None):
        sources = torch.stack([crop(clips[i]) for i in torch.randperm(len(clips))[:3]]).to(
            model.mixing
        )
        optimiser.zero_grad()
        ts.metrics.nmse(model(model.mixing @ sources), sources).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()


@torch.no_grad()
def evaluate(model, clips, folder):
    """The mean SI-SDR on three held-out clips, each taking each position in turn."""
    length = min(LONGEST_TEST, *map(len, clips[:3]))
    sources = torch.stack([clip[:length] for clip in clips[:3]])
    methods = {"classical IRLS": lambda x: ts.separate(x, MIXING), "network and IRLS": model}
    scores = {}
    for name, separate in methods.items():
        orders = [sources[list(order)] for order in itertools.permutations(range(3))]
        estimates = torch.stack([separate(MIXING @ order) for order in orders])
        scores[name] = float(ts.metrics.si_sdr(estimates, torch.stack(orders)).mean())
        print(f"{name}: {scores[name]:.1f} dB SI-SDR on held-out clips")
    folder.mkdir(parents=True, exist_ok=True)
    soundfile.write(folder / "mixture.wav", (MIXING @ sources).T, RATE, "FLOAT")
    for number, source in enumerate(estimates[0], 1):
        soundfile.write(folder / f"source_{number}.wav", source, RATE, "FLOAT")
    return scores


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--out", type=Path, default=Path("runs/audio-network"))
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    training, held_out = read_clips(options.folder)
    model = Separator().to("cuda" if torch.cuda.is_available() else "cpu")
    train(model, training, options.steps)
    return evaluate(model.cpu(), held_out, options.out)


if __name__ == "__main__":
    main()
