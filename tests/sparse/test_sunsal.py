import pytest
import torch

import torchsep as ts
from benchmarks.spectra_problems import mixtures


@pytest.mark.parametrize("shape", [(20, 35), (40, 6), (8, 8)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_converges_to_the_exact_answer(shape, dtype):
    library = 50 * torch.rand(shape).double()
    x, _ = mixtures(library, 10, 3, snr=25)
    found = ts.SUnSAL()(x.to(dtype), library.to(dtype))
    expected = ts.NNLS(sum_to_one=True)(x, library)
    tolerance = 1e-3 if dtype == torch.float32 else 1e-6
    torch.testing.assert_close(found.double(), expected, atol=tolerance, rtol=0)


@pytest.mark.filterwarnings("ignore:unmix-spectra was not trained")
def test_the_network_gives_shares_that_sum_to_one_for_any_size():
    net = ts.pretrained("unmix-spectra")
    for shape in [(30, 1), (1, 4), (300, 20), (10, 400)]:
        library = torch.rand(shape)
        shares = net(torch.stack([library[:, 0], 0 * library[:, 0]]), library)
        assert (shares >= 0).all()
        torch.testing.assert_close(shares.sum(1), torch.ones(2))


@pytest.mark.parametrize(("shape", "rank"), [((16, 20), None), ((16, 20), 6), ((30, 8), None)])
def test_the_gradient_by_the_library_matches_finite_differences(shape, rank):
    library = 0.2 + torch.rand(shape).double()
    shares = (4 * torch.randn(2, shape[1]).double()).softmax(-1)
    x, solver = shares @ library.T + 0.05 * torch.randn(2, shape[0]), ts.SUnSAL(rank=rank).unroll(3)
    weights, change = torch.randn_like(shares), torch.randn_like(library)

    def loss(step):
        return (solver(x, library + step * change) * weights).sum()

    slope = torch.func.grad(loss)(torch.zeros(()).double())
    torch.testing.assert_close(slope, (loss(1e-6) - loss(-1e-6)) / 2e-6, rtol=1e-5, atol=0)


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (2, 2), (5, 1), (12, 12), (50, 4), (10, 30)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dense_shares_and_far_data_get_the_exact_fit(shape, dtype):
    library, shares = torch.rand(shape, dtype=dtype), torch.rand(shape[1], dtype=dtype)
    pixel = library @ shares / shares.sum()
    x = torch.stack([pixel, 3 * pixel, 0 * pixel, 0 * pixel - 9999, 0 * pixel + 65535])
    found, expected = ts.SUnSAL()(x, library), ts.NNLS(sum_to_one=True)(x, library)
    torch.testing.assert_close(found @ library.T, expected @ library.T, atol=2e-3, rtol=0)
