"""What a solver believes about its sources. Any module with one of three calls is a prior:

- a denoiser, `prior(noisy, noise_std)`, for `ISTA`, `VAMP`, `SUnSAL` and `PlugAndPlay`;
- a variance model, `prior(power)`, for `IRLS`, `IVA` and `FCA`;
- a density, `prior(u)`, for `RelativeNewtonICA`.
"""

from torchsep.priors.clustered import ClusteredSpikes
from torchsep.priors.crowd import CrowdNet
from torchsep.priors.densities import KurtosisRule, LogCosh, Modulus
from torchsep.priors.fitted_density import FittedDensity
from torchsep.priors.framewise import SphericalLaplace, TimeVaryingGaussian
from torchsep.priors.local_average import LocalAverage
from torchsep.priors.low_rank import LowRank
from torchsep.priors.patches import PatchShrinkage
from torchsep.priors.picture_net import PictureNet
from torchsep.priors.power_law import PowerLaw
from torchsep.priors.scene_net import SceneNet
from torchsep.priors.shares import ShareNet
from torchsep.priors.soft_threshold import SoftThreshold
from torchsep.priors.spectrogram import SpectrogramNet
from torchsep.priors.speech_mask import SpeechMask
from torchsep.priors.spike_and_slab import SpikeAndSlab
from torchsep.priors.talkers import TalkerNet
from torchsep.priors.total_variation import TotalVariation, VolumeVariation

__all__ = [
    "ClusteredSpikes",
    "CrowdNet",
    "FittedDensity",
    "KurtosisRule",
    "LocalAverage",
    "LogCosh",
    "LowRank",
    "Modulus",
    "PatchShrinkage",
    "PictureNet",
    "PowerLaw",
    "SceneNet",
    "ShareNet",
    "SoftThreshold",
    "SpectrogramNet",
    "SpeechMask",
    "SphericalLaplace",
    "SpikeAndSlab",
    "TalkerNet",
    "TimeVaryingGaussian",
    "TotalVariation",
    "VolumeVariation",
]
