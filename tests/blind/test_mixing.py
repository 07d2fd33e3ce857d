import pytest
import torch

import torchsep as ts
from tests.problems import panning, sparse_sources


def worst_degrees(estimate, mixing):
    cosines = (mixing / mixing.norm(dim=-2, keepdim=True)).mT.double() @ estimate.double()
    return float(cosines.abs().amax(-1).clamp(max=1).acos().rad2deg().max())


@pytest.mark.parametrize(("channels", "count"), [(3, 5), (4, 8)])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_finds_more_directions_than_channels(channels, count, noise):
    mixing = torch.randn(4, channels, count).double()
    x = mixing @ sparse_sources(4, count, 5000, activity=0.1)
    estimate = ts.estimate_mixing(x + noise * torch.randn_like(x), count)
    assert estimate.shape == mixing.shape
    assert worst_degrees(estimate, mixing) < 1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_close_and_quiet_sources_are_told_apart(scale):
    mixing = panning(10, 18, 50, 85)
    sources = sparse_sources(4, 8000, activity=0.2, dtype=torch.complex64)
    x = scale * (mixing * torch.tensor([1, 1, 0.1, 1])).to(sources.dtype) @ sources
    estimate = ts.estimate_mixing(x, 4)
    assert worst_degrees(estimate, mixing) < 0.2
    assert (estimate > 0).all()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.zeros(2, 100), "non-zero samples"),
        (torch.rand(1, 100), "one channel"),
        (torch.rand(100, 2), "transposed"),
        (torch.full((2, 100), torch.nan), "NaN"),
    ],
)
def test_bad_input_is_refused_with_its_cause(x, message):
    with pytest.raises(ValueError, match=message):
        ts.estimate_mixing(x, 3)
