"""The card of the mask that tells speech from noise."""

import numpy as np
import torch
from scipy.signal import resample_poly

import torchsep as ts
from benchmarks.meetings_problems import LENGTH, kitchen
from benchmarks.room_problems import RATE
from tests.problems import voices
from torchsep.core import safe
from torchsep.signals.choosing import exact_frame
from torchsep.signals.transforms import STFT
from torchsep.training.batches import SpeechBatch
from train import markdown
from train.scoring import batches, data_folder

NAME = "speech-mask"


def wiener(power):
    """The classical mask, for steady noise whose power follows from each bin's quietest frames."""
    noise = power.quantile(0.2, -1, keepdim=True) / -np.log(0.8)
    smooth = torch.nn.functional.avg_pool2d(power, 3, 1, 1, count_include_pad=False)
    return (1 - safe.divide(noise, smooth)).clamp(min=0.1)


@torch.no_grad()
def ratios(net, batch):
    """The mean SNR in dB: as recorded, and after the classical, the learned and the ideal mask."""
    spectra = map(STFT(batch.frame).analyse, (batch.speech, batch.noisy - batch.speech))
    speech, noise = map(safe.squared, spectra)
    masks = (torch.ones_like, wiener, net, lambda _: safe.divide(speech, speech + noise))
    talking = batch.speech.any(1)
    found = (batch.solve(mask).value[talking] for mask in masks)
    return [float(ts.metrics.snr(each, batch.speech[talking]).mean()) for each in found]


def problems():
    folder, random = data_folder(), np.random.default_rng(0)
    speech = torch.cat([voices(folder / "speech/test", 4, LENGTH, random) for _ in range(2)])
    dishes = torch.tensor(kitchen(folder))[: speech.numel()].view(speech.shape)
    white = torch.tensor(random.standard_normal(speech.shape, "f"))

    def mixed(noise, snr, rate=RATE):
        noisy = speech + 10 ** (-snr / 20) * speech.std() * noise / noise.std(1, keepdim=True)
        parts = (torch.tensor(resample_poly(x, rate, RATE, axis=1)) for x in (noisy, speech))
        return SpeechBatch(*parts, exact_frame(ts.priors.SpeechMask.frame_seconds, rate))

    return {
        "Its own problem, held-out speakers": batches(NAME, "test", 1, batch_size=64)[0],
        **{f"Kitchen noise at {snr} dB": mixed(dishes, snr) for snr in (0, 10, 20)},
        "White noise at 5 dB": mixed(white, 5),
        "Clean speech": mixed(white, 60),
        **{f"Kitchen noise at 10 dB, {k} kHz": mixed(dishes, 10, 1000 * k) for k in (8, 48)},
    }


def card(name, net):
    rows = [[label, *ratios(net, batch)] for label, batch in problems().items()]
    return markdown.join(
        markdown.introduction(name, net),
        markdown.LIBRISPEECH + " All its noise is synthetic.",
        "## Results",
        "The SNR in dB of one microphone's sound; higher is better. Below the first row, each is "
        "the mean of eight clips of 8 s by other speakers. The kitchen noise is a real recording, "
        "from Google's Speech Commands. The Wiener mask takes the noise to be steady, and the "
        "ideal mask knows the speech.",
        markdown.table(["Problem", "Recorded", "Wiener mask", "Network", "Ideal mask"], rows),
    )
