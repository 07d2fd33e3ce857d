"""What depends on the device, but for the choice of a kernel: how much to work on at a time."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

# A CPU is several times faster while its temporaries stay in the cache; a GPU wants wide launches.
_CPU_CHUNK_BYTES, _DEVICE_CHUNK_BYTES = 48 * 2**20, 2**30
_CPU_TILE_BYTES, _DEVICE_TILE_BYTES = 2**20, 2**28


def chunk_bytes(device: torch.device) -> int:
    """The working memory of the items that are solved together."""
    return _CPU_CHUNK_BYTES if device.type == "cpu" else _DEVICE_CHUNK_BYTES


def tile_bytes(tensor: Tensor) -> int:
    """How much of one long signal or large image to work on at a time."""
    return _CPU_TILE_BYTES if is_host(tensor) else _DEVICE_TILE_BYTES


def is_host(tensor: Tensor) -> bool:
    """Whether the tensor is on a CPU. Only `linalg` may ask, to choose a kernel."""
    return tensor.device.type == "cpu"


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor: it is not traced, fake, or under `vmap`."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    unwrapped = torch.func.debug_unwrap(tensor, recurse=False)
    return unwrapped is tensor and type(tensor) in (Tensor, torch.nn.Parameter)


def everywhere(mask: Tensor) -> bool:
    """`mask.all()`, read on the host; under `vmap`, for all of its items at once."""
    return bool(torch.func.debug_unwrap(mask).all())


def may_have_gradient(tensor: Tensor) -> bool:
    """In either direction, or under a transform that hides it."""
    return not has_values(tensor) or tensor.requires_grad or unpack_dual(tensor).tangent is not None
