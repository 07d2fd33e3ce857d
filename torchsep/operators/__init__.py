"""Linear operators, which the solvers take in place of a matrix.

Those that take a `shape` work on images `(..., height, width)` or `(..., channels, height, width)`,
where `shape` is that of one image. A mask, a kernel or sensitivities may have batch dimensions in
front, which give each image its own.
"""

from torchsep.operators.base import Operator
from torchsep.operators.blocks import Blocks
from torchsep.operators.blur import Blur
from torchsep.operators.coils import coil_maps
from torchsep.operators.convolution import Convolution
from torchsep.operators.dct import DCT
from torchsep.operators.fourier import Fourier
from torchsep.operators.mask import Mask
from torchsep.operators.radon import Radon
from torchsep.operators.wavelet import Wavelet

__all__ = [
    "DCT",
    "Blocks",
    "Blur",
    "Convolution",
    "Fourier",
    "Mask",
    "Operator",
    "Radon",
    "Wavelet",
    "coil_maps",
]
