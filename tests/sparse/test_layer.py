import pytest
import torch
from torch import nn

import torchsep as ts
from tests.problems import gaussian_matrix, spiky


@pytest.mark.parametrize(
    ("dictionary", "positions"),
    [((4, 6), (10,)), ((4, 6), (5, 7)), ((4, 6, 3), (10,)), ((4, 6, 3, 3), (5, 7))],
)
def test_trains_inside_a_sequential_model(dictionary, positions):
    convolution = (nn.Conv1d, nn.Conv2d)[len(positions) - 1]
    layer = ts.SparseCoding(ts.ISTA().unroll(4), torch.randn(dictionary), learn=True)
    model = nn.Sequential(convolution(2, 4, 1), layer, convolution(6, 2, 1))
    x = torch.randn(8, 2, *positions)
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.03), []
    for _ in range(40):
        optimiser.zero_grad()
        losses.append((model(x) - x).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert all(parameter.grad.any() for parameter in model.parameters())
    assert losses[-1] < 0.3 * losses[0]


def test_a_fixed_dictionary_codes_each_position():
    matrix = gaussian_matrix(20, 30)
    x, sources = spiky(matrix, 6, count=2, noise=0)
    layer = ts.SparseCoding(ts.IRLS(), matrix)
    assert not list(layer.parameters())
    torch.testing.assert_close(layer(x.T[None]), sources.T[None], rtol=0, atol=1e-5)
    restoring = ts.SparseCoding(ts.IRLS(), matrix, output="reconstruction")
    torch.testing.assert_close(restoring(x), x, rtol=0, atol=1e-5)


def test_the_wrong_channel_count_is_refused():
    with pytest.raises(ValueError, match=r"\(batch, 4, time\)"):
        ts.SparseCoding(ts.ISTA(), torch.ones(4, 6, 3))(torch.ones(2, 3, 10))
