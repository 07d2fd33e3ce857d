import pytest
import torch

import torchsep as ts


def echoing(channels=2, bins=6, frames=400, dtype=torch.complex128):
    """Spectrograms that obey the model: the dry sound, and that sound fed back after 2 hops."""
    levels = (1.5 * torch.randn(1, bins, frames)).exp()
    dry = levels * torch.randn(channels, bins, frames, dtype=dtype)
    feedback = 0.6 * torch.linalg.qr(torch.randn(bins, channels, channels, dtype=dtype)).Q
    x = dry.clone()
    for frame in range(2, frames):
        x[..., frame] += torch.einsum("fmn,nf->mf", feedback, x[..., frame - 2])
    return x, dry, feedback


@pytest.mark.parametrize(("channels", "taps", "delay"), [(1, 10, 3), (2, 5, 2), (4, 3, 1)])
def test_it_agrees_with_nara_wpe_at_equal_settings(channels, taps, delay):
    peer = pytest.importorskip("nara_wpe.wpe")
    x = echoing(channels)[0]
    expected = peer.wpe_v6(x.transpose(0, 1).numpy(), taps=taps, delay=delay, iterations=3)
    found = ts.WPE(taps, delay, floor=1e-14, loading=1e-14, max_iter=3, tol=0)(x)
    assert ts.metrics.snr(found.flatten(), torch.tensor(expected).transpose(0, 1).flatten()) > 80


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_it_finds_the_dry_sound_and_the_feedback(dtype):
    x, dry, feedback = echoing(dtype=dtype)
    solution = ts.WPE(taps=3).solve(x)
    assert solution.converged
    assert ts.metrics.snr(solution.value.flatten(), dry.flatten()) > 25
    expected = torch.zeros_like(solution.filters)
    expected[:, :, 2] = feedback
    torch.testing.assert_close(solution.filters, expected, rtol=0, atol=0.06)


def test_the_filters_give_the_value_and_serve_later_sound():
    x, dry, _ = echoing()
    solution = ts.WPE(taps=3).solve(x[..., :200])
    whole = solution.transform(x)
    torch.testing.assert_close(whole[..., :200], solution.value)
    assert ts.metrics.snr(whole[..., 200:].flatten(), dry[..., 200:].flatten()) > 20
    with pytest.raises(ValueError, match=r"\(\.\.\., 2, 6, frames\)"):
        solution.transform(x[:1])


def test_what_it_cannot_take_is_refused_with_the_reason():
    x = echoing()[0]
    with pytest.raises(TypeError, match="complex STFT"):
        ts.WPE()(x.real)
    with pytest.raises(ValueError, match="20 frames"):
        ts.WPE()(x[..., :20])
    for name in ("taps", "delay", "floor", "loading"):
        with pytest.raises(ValueError, match=name):
            ts.WPE(**{name: 0})
