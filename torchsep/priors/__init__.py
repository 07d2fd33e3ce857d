"""What a solver believes about its sources. Any module with one of two calls is a prior:

- a denoiser, `prior(noisy, noise_std)`, for `ISTA`, `VAMP`, `SUnSAL` and `PlugAndPlay`;
- a variance model, `prior(power)`, for `IRLS` and `IVA`.
"""

from torchsep.priors.clustered import ClusteredSpikes
from torchsep.priors.framewise import SphericalLaplace, TimeVaryingGaussian
from torchsep.priors.low_rank import LowRank
from torchsep.priors.patches import PatchShrinkage
from torchsep.priors.picture_net import PictureNet
from torchsep.priors.power_law import PowerLaw
from torchsep.priors.shares import ShareNet
from torchsep.priors.soft_threshold import SoftThreshold
from torchsep.priors.spectrogram import SpectrogramNet
from torchsep.priors.spike_and_slab import SpikeAndSlab
from torchsep.priors.talkers import TalkerNet
from torchsep.priors.total_variation import TotalVariation

__all__ = [
    "ClusteredSpikes",
    "LowRank",
    "PatchShrinkage",
    "PictureNet",
    "PowerLaw",
    "ShareNet",
    "SoftThreshold",
    "SpectrogramNet",
    "SphericalLaplace",
    "SpikeAndSlab",
    "TalkerNet",
    "TimeVaryingGaussian",
    "TotalVariation",
]
