"""Each bin's outer products `z z^H`, from which IVA gets powers and covariances by real products.

A Hermitian matrix is *packed* as the sum of its real and imaginary parts, which loses nothing: one
is symmetric and the other antisymmetric. Complex *rows* are real `(batch, k, 2 m, bins)`, the real
parts and then the imaginary ones, since a compiler fuses only real arithmetic. The bins come last,
so that each operation on small matrices spans them all.
"""

import torch
from torch import Tensor


def as_complex(rows: Tensor) -> Tensor:
    """The rows as complex matrices `(batch, bins, k, m)`."""
    return torch.complex(*rows.chunk(2, 2)).permute(0, 3, 1, 2)


def times_i(rows: Tensor) -> Tensor:
    real, imaginary = rows.chunk(2, 2)
    return torch.cat([-imaginary, real], 2)


def outer_products(real: Tensor, imaginary: Tensor) -> Tensor:
    """The packed `z z^H` of vectors along dimension 2, which becomes `m * m` long."""
    products = (real + imaginary)[:, :, :, None] * real[:, :, None]
    return products.addcmul_((imaginary - real)[:, :, :, None], imaginary[:, :, None]).flatten(2, 3)


def quadratic_forms(rows: Tensor) -> Tensor:
    """`(batch, k, m * m, bins)`: summed against a packed matrix `V`, it gives `row V row^H`."""
    real, imaginary = rows.chunk(2, 2)
    return outer_products(real, -imaginary)


def powers(products: Tensor, rows: Tensor, pooled: bool) -> Tensor:
    """`|rows z|^2`, as `(batch, k, bins, frames)`, from products `(batch, bins, m * m, frames)`.

    `pooled` gives its mean over the bins instead, without forming it.
    """
    form = quadratic_forms(rows)
    if pooled:
        summed = form.mT.flatten(2) @ products.flatten(1, 2)
        return summed[:, :, None].clamp(min=0) / products.shape[1]
    by_bin = form.permute(0, 3, 1, 2).contiguous() @ products
    return by_bin.transpose(1, 2).clamp(min=0).contiguous()


def covariances(products: Tensor, weights: Tensor) -> Tensor:
    """The means of `weights * z z^H`, packed as `(batch, k, m, m, bins)`.

    The weights have shape `(batch, k, bins or 1, frames)`.
    """
    _, bins, entries, frames = products.shape
    if weights.shape[2] == 1:
        sums = (weights[:, :, 0] @ products.flatten(1, 2).mT).unflatten(2, (bins, entries)).mT
    else:
        sums = (weights.transpose(1, 2).contiguous() @ products.mT).permute(0, 2, 3, 1)
    return sums.contiguous().unflatten(2, (round(entries**0.5), -1)) / frames


def unpacked(packed: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of the Hermitian matrices `(..., m, m, bins)`."""
    real = (packed + packed.transpose(-3, -2)) / 2
    return real, packed - real


def times_matrices(row: Tensor, real: Tensor, imaginary: Tensor) -> Tensor:
    """The rows `row V_k`, for one row and the parts of matrices `(batch, k, m, m, bins)`."""
    row, turned = (part.unflatten(2, (2, -1, 1)) for part in (row, times_i(row)))
    return (row * real[:, :, None]).addcmul_(turned, imaginary[:, :, None]).sum(3).flatten(2, 3)


def trace(packed: Tensor) -> Tensor:
    return packed.flatten(-3, -2)[..., :: packed.shape[-2] + 1, :].sum(-2)
