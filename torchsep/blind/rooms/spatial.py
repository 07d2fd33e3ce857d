"""Each bin's outer products `z z^H`, from which IVA gets powers and covariances by real products.

A Hermitian matrix is kept as the sum of its real and imaginary parts, which loses nothing: one is
symmetric and the other antisymmetric. Small matrices have the bins last, `(batch, ..., bins)`, so
that each operation on them spans all bins.
"""

import torch
from torch import Tensor


def planes(x: Tensor) -> Tensor:
    """Complex `(..., m, bins, frames)` as `(..., bins, 2 m, frames)`: real parts, then imaginary.

    Products of many small real matrices are several times faster than of complex ones.
    """
    parts = torch.view_as_real(x.resolve_conj()).movedim(-1, -4)
    return parts.movedim(-2, -4).contiguous().flatten(-3, -2)


def mixed(matrices: Tensor, x: Tensor) -> Tensor:
    """Complex `(..., bins, k, m)` matrices times `planes`, as planes."""
    real, imaginary = matrices.real, matrices.imag
    return (
        torch.cat(
            [torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2
        ).contiguous()
        @ x
    )


def spectrograms(x: Tensor) -> Tensor:
    """The inverse of `planes`."""
    return torch.complex(*x.chunk(2, -2)).transpose(-3, -2)


def gram(x: Tensor) -> Tensor:
    """The mean of `x x^H` over the frames of `planes`, complex `(..., bins, m, m)`."""
    (aa, ab), (ba, bb) = (half.chunk(2, -1) for half in (x @ x.mT / x.shape[-1]).chunk(2, -2))
    return torch.complex(aa + bb, ba - ab)


def outer_products(z: Tensor) -> Tensor:
    """`(batch, bins, m * m, frames)`, of `planes`."""
    real, imaginary = z.chunk(2, 2)
    products = (real + imaginary)[:, :, :, None] * real[:, :, None]
    return products.addcmul_((imaginary - real)[:, :, :, None], imaginary[:, :, None]).flatten(2, 3)


def powers(products: Tensor, rows: Tensor, pooled: bool) -> Tensor:
    """`|rows z|^2`, as `(batch, k, bins, frames)`, for rows `(batch, k, m, bins)`.

    `pooled` gives its mean over the bins instead, without forming it.
    """
    form = quadratic_forms(rows)
    if pooled:
        summed = form.mT.flatten(2) @ products.flatten(1, 2)
        return summed[:, :, None].clamp(min=0) / products.shape[1]
    by_bin = form.permute(0, 3, 1, 2).contiguous() @ products
    return by_bin.transpose(1, 2).clamp(min=0).contiguous()


def quadratic_forms(rows: Tensor) -> Tensor:
    """`(batch, k, m * m, bins)`: summed against a packed matrix `V`, it gives `row V row^H`."""
    real, imaginary = rows.real.contiguous(), rows.imag.contiguous()
    form = (real - imaginary)[:, :, :, None] * real[:, :, None]
    return form.addcmul_((real + imaginary)[:, :, :, None], imaginary[:, :, None]).flatten(2, 3)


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


def unpacked(packed: Tensor) -> Tensor:
    """The Hermitian matrices `(..., m, m, bins)`."""
    half = 0.5 * packed
    return torch.complex(half + half.transpose(-3, -2), half - half.transpose(-3, -2))


def trace(packed: Tensor) -> Tensor:
    return packed.flatten(-3, -2)[..., :: packed.shape[-2] + 1, :].sum(-2)
