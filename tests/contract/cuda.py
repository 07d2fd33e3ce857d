"""Two behaviours of CUDA, imitated on a CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
# The operands that are multiplied, by their positions.
PRODUCTS = {
    **dict.fromkeys([aten.mm, aten.bmm], (0, 1)),
    **dict.fromkeys([aten.addmm, aten.baddbmm], (1, 2)),
}
CONVOLUTIONS = {aten.convolution: (0, 1), aten.convolution_backward: (0, 1, 2)}
CONVOLUTION_SWITCH = getattr(torch.backends.cudnn, "conv", torch.backends.cudnn)


def tf32(tensor):
    """Rounded to 10 bits after the point."""
    if tensor.dtype == torch.complex64:
        return torch.complex(tf32(tensor.real), tf32(tensor.imag))
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.resolve_neg().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def rounds(switch):
    """Since torch 2.9 each kind of operation has its own switch, which is the one that counts."""
    if hasattr(torch.backends, "fp32_precision"):
        return switch.fp32_precision == "tf32"
    return switch.allow_tf32


class LikeCuda(TorchDispatchMode):
    """Products obey the switches for TF32, and a failed Cholesky factor is NaN."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        packet, rounded = function.overloadpacket, ()
        if packet in PRODUCTS and rounds(torch.backends.cuda.matmul):
            rounded = PRODUCTS[packet]
        if packet in CONVOLUTIONS and rounds(CONVOLUTION_SWITCH):
            rounded = CONVOLUTIONS[packet]
        args = [tf32(a.resolve_conj()) if i in rounded else a for i, a in enumerate(args)]
        result = function(*args, **(kwargs or {}))
        if packet is aten.linalg_cholesky_ex:
            result[0].masked_fill_((result[1] != 0)[..., None, None], torch.nan)
        return result
