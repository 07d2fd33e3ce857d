"""Every shipped network keeps its quality and its gradients on its own problem under TF32."""

from contextlib import nullcontext

import pytest
import torch
import yaml

import torchsep as ts
from tests.contract.cases import DEVICE, loss_of
from tests.contract.cuda import LikeCuda
from torchsep.core.precision import full_precision
from torchsep.io.shipped import shipped
from torchsep.priors import calls
from torchsep.training.batches import make_metrics

pytestmark = pytest.mark.usefixtures("tf32")
CONFIGS = {
    name: yaml.safe_load(shipped("configs", ".yaml")[name].read_text())["data"]
    for name in ts.list_pretrained()
}
SOUND_AND_IMAGES = ("PannedData", "RoomData", "NoisySpeechData", "ImageData", "SceneData")
# Rounding shows most where there is no noise.
CLEAN = {"SparseData": {"noise_std": 0, "snr": None}, "VariedSparseData": {"noiseless": 1}}
PROBLEMS = [(name, False) for name in CONFIGS]
PROBLEMS += [(name, True) for name in CONFIGS if CONFIGS[name]["class_path"] in CLEAN]


def batches(name, clean, request):
    """Of the validation data that the network's config describes."""
    kind, options = CONFIGS[name]["class_path"], dict(CONFIGS[name]["init_args"])
    options.pop("dictionary", None)  # then the library is synthetic
    options["batch_size"] = min(options.get("batch_size", 1), 16)
    if "folder" in options:
        options["folder"] = str(request.getfixturevalue("data_dir") / options["folder"])
    data = getattr(ts.training, kind)(**options | (CLEAN[kind] if clean else {}))
    return [data.draw("val", number, DEVICE) for number in range(3)]


def quality(net, batch):
    name, compared = next(iter(batch.compared(batch.solve(net)).items()))
    return make_metrics()[name].to(DEVICE)(*compared)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "clean"), PROBLEMS)
def test_tf32_leaves_the_quality(name, clean, request):
    net, limit = ts.pretrained(name).to(DEVICE), 1
    if CONFIGS[name]["class_path"] in SOUND_AND_IMAGES:
        limit = 0.3
    for batch in batches(name, clean, request):
        with torch.no_grad():
            with full_precision(DEVICE):
                exact = quality(net, batch)
            with LikeCuda():
                assert abs(quality(net, batch) - exact) <= limit


@pytest.mark.slow
@pytest.mark.parametrize("name", CONFIGS)
def test_tf32_stays_out_of_a_solvers_own_part_of_the_backward_pass(name, request, monkeypatch):
    monkeypatch.setattr(calls, "learned_layers", nullcontext)
    net, batch = ts.pretrained(name).to(DEVICE), batches(name, False, request)[0]

    def gradient():
        loss = loss_of(batch.solve(net).value)
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*net.parameters()])])

    with full_precision(DEVICE):
        exact = gradient()
    with LikeCuda():
        assert torch.cosine_similarity(gradient(), exact, 0) > 0.999


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_tf32_leaves_the_training_loss(request):
    name = "relative-newton-spiky"  # whose errors are far below what TF32 resolves
    module = ts.training.UnrolledModule.from_solver(ts.pretrained(name)).to(DEVICE)
    batch = batches(name, False, request)[0]
    with full_precision(DEVICE):
        exact = module.training_step(batch, 0)
    with LikeCuda():
        assert abs(module.training_step(batch, 0) - exact) < 0.01
