import pytest
import torch

import torchsep as ts
from tests.problems import clips, melodies, panning, photographs, si_sdr, sparse_sources
from torchsep.signals import applying, estimating
from torchsep.signals.transforms import STFT, Gradient

PANNED = panning(15, 45, 75)


def test_three_voices_in_two_channels(data_dir):
    sources = clips(data_dir, 3)
    known = si_sdr(ts.separate(PANNED @ sources, PANNED), sources).mean()
    assert known > 12
    assert si_sdr(ts.separate(PANNED @ sources, n_sources=3), sources).mean() > known - 1


def test_four_clips_blind(data_dir):
    sources = clips(data_dir, 4)
    assert si_sdr(ts.separate(torch.randn(4, 4) @ sources), sources).mean() > 65


def test_three_photographs_blind():
    sources = photographs()
    found = ts.separate(torch.tensordot(torch.rand(3, 3) + 0.3 * torch.eye(3), sources, 1))
    assert si_sdr(found.flatten(1), sources.flatten(1)).min() > 60
    assert (found.mean((1, 2)) > 0).all()


def test_three_drawings_from_two_known_mixtures():
    sources = torch.zeros(3, 40, 50).double()
    sources[0, 3:20, 5:17], sources[1, 22:35, 20:44], sources[2, 8:18, 25:40] = 1, 2, -1
    x = torch.tensordot(PANNED.double(), sources, 1)
    found = ts.separate(x, PANNED, solver=ts.IRLS())
    assert si_sdr(found.flatten(1), sources.flatten(1)).min() > 60
    torch.testing.assert_close(torch.tensordot(PANNED.double(), found, 1), x, rtol=0, atol=1e-5)


def test_a_known_tall_matrix_is_inverted_exactly():
    sources, mixing = torch.randn(2, 300), torch.randn(3, 2)
    torch.testing.assert_close(ts.separate((mixing @ sources).numpy(), mixing), sources)


def test_an_offset_is_no_source():
    sources = melodies(2, 16000)
    found = ts.separate(torch.randn(3, 2) @ sources + torch.randn(3, 1))
    assert len(found) == 2
    assert si_sdr(found, sources).min() > 40


def test_a_given_solver_is_used_and_left_unchanged():
    sources, solver = sparse_sources(3, 3000).abs(), ts.NonNegativeICA()
    found = ts.separate(torch.rand(5, 3).double() @ sources, solver=solver, n_sources=3)
    assert si_sdr(found, sources).min() > 22
    assert solver.n_components is None
    with pytest.warns(ts.ConvergenceWarning, match="IRLS"):
        ts.separate(PANNED @ melodies(3, 4000), PANNED, solver=ts.IRLS(max_iter=1))


@pytest.mark.parametrize("frame", [256, 250])
def test_blocks_leave_no_seams(frame, monkeypatch):
    x = (PANNED @ melodies(3, 9001)).double()
    whole = ts.separate(x, PANNED, frame=frame)
    monkeypatch.setattr(applying, "_BLOCK_VALUES", 1)
    torch.testing.assert_close(ts.separate(x, PANNED, frame=frame), whole, rtol=0, atol=1e-9)


def test_the_sample_of_a_long_recording_reaches_its_end(monkeypatch):
    monkeypatch.setattr(estimating, "_SAMPLE_VALUES", 1)
    sources = melodies(3, 600_000)
    sources[2, :500_000] = 0
    assert si_sdr(ts.separate(torch.randn(3, 3) @ sources), sources).min() > 40


def test_gradients_reach_the_signals_the_matrix_and_the_solver():
    x, mixing = torch.randn(2, 40).double().requires_grad_(), PANNED.double().requires_grad_()
    net = ts.IRLS().unroll(2)
    assert torch.autograd.gradcheck(
        lambda x, mixing: ts.separate(x, mixing, solver=net, frame=16), (x, mixing), fast_mode=True
    )
    ts.separate(x, mixing, solver=net, frame=16).square().sum().backward()
    assert net.schedule.p.grad.all()


@pytest.mark.parametrize(
    ("transform", "shape"),
    [(STFT(64), (5,)), (STFT(64), (333,)), (Gradient(), (9,)), (Gradient(), (3, 6, 7))],
)
def test_transforms_invert(transform, shape):
    x = torch.randn(2, *shape).double()
    x = x - x.mean((-2, -1) if len(shape) > 1 else -1, keepdim=True)
    torch.testing.assert_close(transform.synthesise(transform.analyse(x), shape), x)


def test_silence_gives_silence():
    assert not ts.separate(torch.zeros(2, 3000), PANNED).any()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.rand(2, 99), {"mixing": PANNED.T}, "transposed"),
        (torch.rand(99, 2), {"mixing": PANNED}, "transposed"),
        (torch.rand(2, 99), {"mixing": PANNED, "n_sources": 4}, "3 columns"),
        (torch.rand(2, 99), {"mixing": PANNED * torch.nan}, "mixing contains NaN"),
        (torch.rand(2, 99), {"mixing": PANNED, "solver": ts.RelativeNewtonICA()}, "is blind"),
        (torch.rand(2, 99), {"solver": ts.Newton()}, "sparse or an ICA"),
        (torch.rand(2, 99), {"solver": ts.NonNegativeICA(), "transform": "stft"}, "no transform"),
        (torch.rand(2, 9, 9), {"transform": "stft"}, "gradient"),
        (torch.rand(2, 99), {"transform": "dct"}, "transform must be"),
        (torch.rand(1, 99), {}, "one channel"),
        (torch.rand(99), {}, "channels, time"),
    ],
)
def test_bad_input_is_refused_with_its_cause(x, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.separate(x, **options)


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_a_learned_prior_leaves_no_seams(rate, monkeypatch):
    sources = melodies(3, 15 * rate, rate)
    x, net = PANNED @ sources, ts.pretrained("speech-panned")
    with torch.no_grad():
        whole = ts.separate(x, PANNED, solver=net, rate=rate)
        monkeypatch.setattr(applying, "_BLOCK_VALUES", 1)
        blocks = ts.separate(x, PANNED, solver=net, rate=rate)
    # Over its layers the prior sees beyond any margin, so blocks cannot equal the whole. At no
    # sample may they differ by as much as the separation's own usual error.
    assert (blocks - whole).abs().max() < (whole - sources).square().mean().sqrt()
    torch.testing.assert_close(
        *(ts.metrics.snr(y, sources) for y in (blocks, whole)), rtol=0, atol=0.1
    )


def test_blocks_fade_into_each_other_where_a_prior_sees_them_differently(monkeypatch):
    class Fickle(torch.nn.Module):
        """Believes in another source in each block."""

        calls = 0

        def forward(self, power):
            self.calls += 1
            return torch.ones_like(power).index_fill(1, torch.tensor(self.calls % 3), 100)

    monkeypatch.setattr(applying, "_BLOCK_VALUES", 1)
    solver = ts.IRLS(method="regularized", prior=Fickle(), max_iter=1, tol=0)
    found = ts.separate(torch.ones(2, 20_000), PANNED, solver=solver, frame=64)
    assert found.diff().abs().max() < 0.01 * (found.amax(1) - found.amin(1)).max()


@pytest.mark.parametrize("shape", [(2, 2), (2, 5), (3, 4), (7, 8)])
@pytest.mark.parametrize("length", [40, 3000])
def test_the_speech_network_takes_any_size_and_level(shape, length):
    mixing, net = torch.randn(shape), ts.pretrained("speech-panned")
    x = (mixing @ melodies(shape[1], length)).index_fill(1, torch.arange(length // 2), 0)
    found = ts.separate(x, mixing, solver=net)
    assert ts.metrics.nmse(mixing @ found, x) < -30
    for level in (1e-12, 1e12):
        assert ts.metrics.nmse(ts.separate(level * x, mixing, solver=net) / level, found) < -50
    assert not ts.separate(0 * x, mixing, solver=net).any()


@pytest.mark.parametrize("solver", [ts.IRLS, ts.ISTA])
def test_any_prior_sees_whole_spectrograms(solver):
    class Watching(torch.nn.Module):
        def forward(self, values, noise_std=None):
            shapes.add(tuple(values.shape))
            return values

    shapes = set()
    x = PANNED @ melodies(3, 800)
    ts.separate(x, PANNED, solver=solver(prior=Watching(), max_iter=2, tol=0), rate=1000)
    assert shapes == {(1, 3, 33, 51)}
