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


def test_the_network_gives_shares_that_sum_to_one_for_any_size():
    net = ts.pretrained("unmix-spectra")
    for shape in [(30, 1), (1, 4), (300, 20), (10, 400)]:
        library = torch.rand(shape)
        shares = net(torch.stack([library[:, 0], 0 * library[:, 0]]), library)
        assert (shares >= 0).all()
        torch.testing.assert_close(shares.sum(1), torch.ones(2))
