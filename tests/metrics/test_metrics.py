import numpy as np
import pytest
import torch
import torchmetrics
from matplotlib import pyplot
from sklearn.metrics import f1_score
from torchmetrics.functional import audio

from torchsep import metrics


@pytest.mark.parametrize("scale", [1e-20, 1, 1e15])
def test_closed_forms_at_any_scale(scale):
    target = scale * torch.tensor([[3.0, 4, 0], [0, 0, 5]])
    estimate = target + scale * torch.tensor([[0, 0, 0.5], [0.05, 0, 0]])
    assert metrics.snr(estimate, target).tolist() == pytest.approx([20, 40], abs=1e-4)
    assert metrics.nmse(estimate, target) == pytest.approx(10 * np.log10(0.2525 / 50), abs=1e-4)


def test_support_f1_is_scikit_learns():
    estimate, target = (torch.rand(2, 5, 40) < 0.3).float()
    expected = [f1_score(t, e) for e, t in zip(estimate, target, strict=True)]
    np.testing.assert_allclose(metrics.support_f1(estimate, target), expected, rtol=1e-6)
    assert metrics.support_f1(torch.zeros(4), torch.zeros(4)) == 1


@pytest.mark.parametrize("scale", [1, 1e-8])
def test_si_sdr_matches_an_exhaustive_search_at_any_scale(scale):
    target = torch.randn(20, 4, 300).double()
    estimate = torch.randn(20, 4, 4).double() @ target
    expected, _ = audio.permutation_invariant_training(
        estimate, target, audio.scale_invariant_signal_distortion_ratio, zero_mean=True
    )
    actual = metrics.si_sdr(scale * estimate, scale * target).mean(1)
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-3)


def test_silence_scores_lowest_and_spare_estimates_are_ignored():
    target = torch.randn(2, 100)
    assert (metrics.si_sdr(0 * target, target) < -100).all()
    assert (metrics.si_sdr(torch.cat([torch.randn(1, 100), -target.flip(0)]), target) > 100).all()


def test_si_sdr_trains_after_inference_mode():
    target = torch.randn(2, 50).double()
    with torch.inference_mode():
        metrics.si_sdr(target + 1, target)
    estimate = (target.flip(0) + torch.randn_like(target)).requires_grad_()
    assert torch.autograd.gradcheck(lambda e: metrics.si_sdr(e, target), estimate, fast_mode=True)


def test_measures_of_an_unmixing():
    mixing = torch.randn(3, 3).double()
    leaky = torch.tensor([[0, 2, 0.2], [-1, 0, 0], [0, 0, 1.0]]).double() @ mixing.inverse()
    assert metrics.interference_ratio(leaky, mixing) == pytest.approx(10 * np.log10(0.01 / 3))
    assert metrics.amari_distance(leaky, mixing) == pytest.approx((0.1 + 0.2) / 12)
    assert metrics.amari_distance(torch.ones(3, 3), torch.eye(3)) == 1


@pytest.mark.parametrize(
    ("metric", "function"),
    [
        (metrics.NMSE, metrics.nmse),
        (metrics.SNR, metrics.snr),
        (metrics.SupportF1, metrics.support_f1),
        (metrics.SISDR, metrics.si_sdr),
        (metrics.AmariDistance, metrics.amari_distance),
        (metrics.InterferenceRatio, metrics.interference_ratio),
    ],
)
def test_a_metric_over_unequal_batches_equals_its_function_on_all(metric, function):
    first, second = torch.randn(2, 10, 6, 6)
    accumulated = metric()
    for part in (slice(3), slice(3, None)):
        accumulated.update(first[part], second[part])
    torch.testing.assert_close(accumulated.compute(), function(first, second).mean())


def test_unequal_shapes_are_refused():
    with pytest.raises(ValueError, match="shape"):
        metrics.nmse(torch.ones(3, 1), torch.ones(3))


@pytest.mark.parametrize("scale", [1e-30, 1e-24, 1, 1e20, 1e30])
def test_the_nmse_metric_does_not_depend_on_units(scale):
    target, noise = torch.randn(2, 3, 8, 50)
    metric = metrics.NMSE()
    for true, error in zip(target, noise * torch.tensor([0.1, 0, 0.3])[:, None, None], strict=True):
        metric(scale * (true + error), scale * true)
    pooled = (
        0.01 * noise[0].square().sum() + 0.09 * noise[2].square().sum()
    ) / target.square().sum()
    assert metric.compute() == pytest.approx(10 * float(pooled.log10()), abs=1e-3)


def test_metrics_take_the_keywords_of_torchmetrics_and_plot():
    estimate, target = torch.randn(2, 3, 3)
    kinds = [getattr(metrics, name) for name in metrics.__all__ if name[0].isupper()]
    values = torchmetrics.MetricCollection([kind() for kind in kinds])(
        preds=estimate, target=target
    )
    for kind in kinds:
        metric = kind()
        assert metric(estimate, target) == values[kind.__name__]
        figure, axes = metric.plot()
        assert axes.lines[0].get_ydata() == pytest.approx(float(metric.compute()))
        pyplot.close(figure)
    assert metrics.SNR()(estimate=estimate, target=target) == values["SNR"]
    assert metrics.nmse(preds=estimate, target=target) == pytest.approx(
        float(values["NMSE"]), abs=1e-4
    )


def test_si_sdr_without_permutation_is_that_of_torchmetrics():
    target = torch.randn(4, 500)
    estimate = target.roll(1, 0) + 0.3 * target
    peer = audio.scale_invariant_signal_distortion_ratio(estimate, target, zero_mean=True)
    torch.testing.assert_close(metrics.si_sdr(estimate, target, permute=False), peer)
    assert metrics.SISDR(permute=False)(estimate, target) == pytest.approx(
        float(peer.mean()), abs=1e-4
    )
    assert metrics.si_sdr(estimate, target).min() > 8 > 0 > peer.max()
