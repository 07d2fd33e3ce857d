"""Priors with buffers and normalised layers, and those of the shipped networks in other solvers."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import torchsep as ts
from torchsep.training import UnrolledModule, load_checkpoint
from torchsep.training.module import FORMAT_KEY
from torchsep.training.optimiser import make_optimiser

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")

NORMS = {
    "spectral hook": nn.utils.spectral_norm,
    "weight hook": nn.utils.weight_norm,
    "spectral": parametrizations.spectral_norm,
    "weight": parametrizations.weight_norm,
}


@ts.register
class Filtering(nn.Module):
    def __init__(self, norm=None):
        super().__init__()
        self.layer = NORMS.get(norm, lambda layer: layer)(nn.Conv1d(1, 2, 3, padding=1))
        self.statistics = nn.BatchNorm1d(2)
        self.register_buffer("level", torch.zeros(()))
        self.register_buffer("third", torch.tensor(1 / 3, dtype=torch.float64))

    def forward(self, noisy, noise_std):
        self.level = noise_std.detach().mean()
        return noisy - self.third * self.statistics(self.layer(noisy[:, None])).mean(1)


def problem(dtype=torch.float32):
    return torch.randn(4, 6, dtype=dtype), torch.randn(6, 9, dtype=dtype)


@pytest.mark.parametrize(
    ("weights", "data"), [(torch.float32, torch.float64), (torch.float64, torch.float32)]
)
@pytest.mark.parametrize("norm", [None, "spectral", "spectral hook"])
def test_buffers_are_updated_whatever_the_datas_dtype(weights, data, norm):
    net, arguments = ts.ISTA(prior=Filtering(norm)).unroll(3).to(weights), problem(data)
    alike, third = copy.deepcopy(net).to(data), net.prior.third.clone()
    net(*arguments).sum().backward()
    alike(*arguments)
    assert net.prior.statistics.running_mean.any()
    assert torch.equal(net.prior.third, third)
    for buffer, expected in zip(net.buffers(), alike.buffers(), strict=True):
        assert buffer.dtype in (weights, torch.int64)
        torch.testing.assert_close(buffer, expected.to(buffer.dtype), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("afterwards", [False, True])
@pytest.mark.parametrize("shared", [True, False])
def test_a_normalised_prior_is_unrolled_copied_and_saved(norm, afterwards, shared, tmp_path):
    prior, arguments = Filtering(None if afterwards else norm), problem()
    if afterwards:
        NORMS[norm](prior.layer, dim=1)
    prior(torch.randn(4, 9), torch.ones(4, 1))
    net = ts.ISTA(prior=prior).unroll(2, share_prior=shared)
    net(*arguments).square().sum().backward()
    torch.optim.Adam(net.parameters(), 0.1).step()
    ts.save(net.eval(), tmp_path / "net")
    module = UnrolledModule.from_solver(net)
    checkpoint = {"hyper_parameters": dict(module.hparams), "state_dict": module.state_dict()}
    torch.save(checkpoint | {FORMAT_KEY: 2}, tmp_path / "run")
    for twin in (copy.deepcopy(net), ts.load(tmp_path / "net"), load_checkpoint(tmp_path / "run")):
        assert torch.equal(twin.eval()(*arguments), net(*arguments))


@pytest.mark.parametrize("norm", NORMS)
def test_a_normalised_layer_is_trained_beside_muons_matrices(norm):
    layers = nn.Sequential(NORMS[norm](nn.Linear(8, 8)), nn.Linear(8, 8))
    adam, muon = (group["params"] for group in make_optimiser(layers, 0.01, 0.02).param_groups)
    assert [id(matrix) for matrix in muon] == [id(layers[1].weight)]
    assert {*adam, *muon} == {*layers.parameters()}


def test_a_networks_priors_serve_its_number_of_layers_and_no_more():
    prior, image = ts.pretrained("image-general").prior, torch.rand(8, 8)
    arguments = image, ts.operators.Mask(torch.ones(8, 8)), 0
    with pytest.raises(ValueError, match="each of 8 layers"):
        ts.PlugAndPlay(prior)(*arguments)
    for shared in (True, False):
        found = ts.PlugAndPlay(prior).unroll(8, share_prior=shared)(*arguments)
        torch.testing.assert_close(found, image, atol=1e-3, rtol=0)
    with pytest.raises(TypeError, match="must be a variance model"):
        ts.IRLS(prior=prior)
