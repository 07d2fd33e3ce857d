import pytest
import torch
from scipy import ndimage

import torchsep as ts
from benchmarks.measured_problems import psnr
from torchsep.training import finetune, tuning


def cells(side=128):
    """A smooth scene, and its counts."""
    field = torch.tensor(ndimage.gaussian_filter(torch.randn(side, side).numpy(), 2))
    truth = 60 * torch.sigmoid(field / field.std())
    return truth, torch.poisson(truth)


def untrained():
    return ts.PlugAndPlay(ts.priors.PictureNet(8), annealing=0.3).unroll(3)


def test_a_copy_is_better_on_new_frames_and_is_stored_as_any_network(tmp_path):
    net, (truth, y) = untrained(), cells()
    before = {key: value.clone() for key, value in net.state_dict().items()}
    tuned = finetune(net, [cells()[1], cells(100)[1].numpy()], steps=60)
    torch.testing.assert_close(net.state_dict(), before, atol=0, rtol=0)
    found = ts.restore(y, solver=tuned)
    assert psnr(found, truth) > psnr(ts.restore(y, solver=net), truth) + 0.5
    ts.save(tuned, tmp_path / "own.safetensors")
    assert torch.equal(ts.restore(y, solver=ts.load(tmp_path / "own.safetensors")), found)


@pytest.mark.slow
def test_measurements_through_an_operator_serve():
    net, op = untrained(), ts.operators.Fourier(torch.rand(48, 48) < 0.8)
    truths = torch.stack([cells(48)[0] - 30 for _ in range(5)])
    y = op(truths) + 8 * torch.randn(5, 48, 48, dtype=torch.complex64) * op.mask
    tuned = finetune(net, list(y[1:]), op, steps=40)
    old, new = (op(ts.restore(y[0], op, solver=each) - truths[0]).norm() for each in (net, tuned))
    assert new < 0.95 * old


def test_the_original_is_returned_if_tuning_did_harm(monkeypatch):
    monkeypatch.setattr(tuning, "_PRIOR_RATE", 1.0)
    net = untrained()
    with pytest.warns(UserWarning, match="gained nothing"):
        assert finetune(net, [cells()[1]], steps=3) is net


@pytest.mark.parametrize(
    ("images", "op", "cause"),
    [
        ([], None, "list"),
        (torch.rand(100, 100), None, "list"),
        ([torch.rand(40, 40)], None, "at least 48 x 96"),
        ([torch.ones(100, 100)], None, "no noise"),
        ([torch.rand(40, 40)], ts.operators.Mask(torch.ones(40, 40)), "two or more"),
    ],
)
def test_bad_images_are_named(images, op, cause):
    with pytest.raises(ValueError, match=cause):
        finetune(untrained(), images, op)


def test_a_classical_solver_is_refused():
    with pytest.raises(TypeError, match="unrolled"):
        finetune(ts.PlugAndPlay(), [cells()[1]])
