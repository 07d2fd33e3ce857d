"""Outside solvers and priors in files, configs and training."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors
import torch
from lightning import Trainer
from scipy.optimize import lsq_linear
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsep as ts
from tests.outsiders import Box, LocalPower, NeighbourShrinkage, Wiener
from tests.problems import gaussian_matrix, sparse_sources, spiky
from torchsep.io import registry
from torchsep.training import UnrolledModule, load_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@ts.register
class Plain(ts.ISTA):
    pass


@ts.register
class Forwarding(ts.ISTA):
    def __init__(self, gain=1.0, **options):
        super().__init__(momentum=False, **options)
        self.gain = gain

    def _sources(self, problem, state):
        return self.gain * super()._sources(problem, state)


@ts.register
class Nested(nn.Module):
    """Takes a module and a tensor, ties two weights, and behaves otherwise while it trains."""

    def __init__(self, inner, profile):
        super().__init__()
        self.inner = self.tied = inner
        self.register_buffer("profile", profile, persistent=False)
        self.dropout = nn.Dropout()

    def forward(self, noisy, noise_std):
        return self.profile * self.dropout(self.inner(noisy, noise_std))


class Unknown(Wiener):
    pass


class Unregistered(ts.ISTA):
    pass


def trainer(steps, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    return Trainer(accelerator="cpu", max_steps=steps, **quiet, **options)


def version(path):
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()["format_version"]


def test_the_registry_knows_every_public_solver():
    kinds = [getattr(ts, name) for name in ts.__all__]
    for kind in kinds:
        if isinstance(kind, type) and issubclass(kind, ts.Solver) and kind is not ts.Solver:
            assert registry._find(kind.__name__) is kind


def test_a_missing_hook_is_named_at_once():
    class Unfinished(ts.extend.SparseSolver):
        pass

    with pytest.raises(TypeError, match="_knobs, _prepare, _start, _status, _step"):
        Unfinished(10, None)


@pytest.mark.parametrize("scale", [0.0, 1e-3, 1.0, 1e3])
def test_a_box_solver_agrees_with_scipy_in_any_units(scale):
    matrix, x = 20 * torch.randn(12, 5).double(), 10 * scale * torch.randn(12).double()
    bounds = (0.01 * (scale or 1), 0.1 * (scale or 1))
    expected = lsq_linear(matrix, x, bounds, method="bvls").x
    np.testing.assert_allclose(Box(*bounds)(x, matrix), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Plain(0.1, groups=2),
        lambda: Plain().unroll(2),
        lambda: Forwarding(2.0, relative_penalty=0.1).unroll(3, checkpoint=True),
        lambda: Box(-0.5, 0.5).unroll(2),
        lambda: ts.VAMP(prior=Wiener(2.0)),
        lambda: ts.ISTA(prior=NeighbourShrinkage(5)).unroll(3, share_prior=False),
        lambda: ts.IRLS(prior=LocalPower(0.3).requires_grad_(False)).unroll(2),
        lambda: ts.IRLS(prior=ts.priors.PowerLaw(0.5)).unroll(2, share_prior=False),
        lambda: Plain(prior=Nested(NeighbourShrinkage(), torch.rand(12))).unroll(2).eval(),
    ],
)
def test_a_saved_solver_comes_back_whole(build, tmp_path):
    solver, arguments = build(), (torch.randn(3, 8), torch.randn(8, 12))
    for parameter in solver.parameters():
        parameter.data += 0.1 * torch.rand_like(parameter)
    ts.save(solver, tmp_path / "net")
    generator = torch.get_rng_state()
    loaded = ts.load(tmp_path / "net")
    assert torch.equal(torch.get_rng_state(), generator)
    assert (type(loaded), repr(loaded)) == (type(solver), repr(solver))
    assert torch.equal(loaded.solve(*arguments).value, solver.solve(*arguments).value)
    trainable = [[p.requires_grad for p in net.parameters()] for net in (solver, loaded)]
    assert set(trainable[0]) == set(trainable[1])
    assert version(tmp_path / "net") == "2"


def test_a_solver_without_a_prior_is_still_written_for_earlier_releases(tmp_path):
    ts.save(ts.VAMP().unroll(2), tmp_path / "net")
    assert version(tmp_path / "net") == "1"
    assert b"prior\\" not in (tmp_path / "net").read_bytes()


def test_an_unregistered_class_is_an_error_that_names_register(tmp_path, monkeypatch):
    for solver in (Unregistered(), ts.ISTA(prior=Unknown())):
        with pytest.raises(TypeError, match=r"ts\.register"):
            ts.save(solver, tmp_path / "net")
    assert not list(tmp_path.iterdir())
    ts.save(Plain(), tmp_path / "solver")
    ts.save(ts.VAMP(prior=Wiener()), tmp_path / "prior")
    monkeypatch.setattr(registry, "_REGISTERED", {})
    for name, kind in (("solver", "Plain"), ("prior", "Wiener")):
        with pytest.raises(ValueError, match=rf"'{kind}'.*ts\.register"):
            ts.load(tmp_path / name)


def test_a_class_that_would_come_back_changed_is_not_saved(tmp_path):
    @ts.register
    class Doubling(Wiener):
        def __init__(self, gain):
            super().__init__()
            self.gain = 2 * gain

    @ts.register
    class WithFunction(Wiener):
        def __init__(self, function):
            super().__init__()

    for prior, message in ((Doubling(1), "Doubling.gain"), (WithFunction(abs), "cannot hold")):
        with pytest.raises(TypeError, match=message):
            ts.save(ts.VAMP(prior=prior), tmp_path / "net")


def test_classes_of_one_name_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_REGISTERED", dict(registry._REGISTERED))
    namesake = ts.register(type("ISTA", (ts.IHT,), {"__module__": "elsewhere"}))
    ts.register(type("Plain", (ts.IHT,), {"__module__": "elsewhere"}))
    for kind in (Plain, namesake, ts.ISTA):
        ts.save(kind(), tmp_path / "solver")
        assert type(ts.load(tmp_path / "solver")) is kind
    with pytest.raises(TypeError, match=r"subclass of nn\.Module"):
        ts.register(Wiener())


@pytest.mark.parametrize("solver", [Unregistered(), Box(-9, 9), ts.IRLS(prior=LocalPower())])
def test_any_solver_trains_on_a_plain_loader(solver):
    matrix = gaussian_matrix(12, 20, torch.float32)
    x, sources = spiky(matrix, 64, count=2)
    loader = DataLoader(TensorDataset(x, matrix.expand(64, -1, -1), sources), 32)
    module = UnrolledModule.from_solver(solver.unroll(3), learning_rate=0.1, loss="all")
    before = trainer(0).validate(module, loader, verbose=False)[0]["val_nmse"]
    trainer(20).fit(module, loader)
    assert trainer(0).validate(module, loader, verbose=False)[0]["val_nmse"] < before - 0.2


def test_blind_and_least_squares_solvers_train_on_tuples_too():
    sources = sparse_sources(4, 3, 300)
    loader = DataLoader(TensorDataset(torch.randn(4, 3, 3).double() @ sources, 5 * sources), 4)
    blind = UnrolledModule("RelativeNewtonICA", 10)
    trainer(1).fit(blind, loader)
    assert trainer(0).test(blind, loader, verbose=False)[0]["test_si_sdr"] > 20
    truth = 1 + torch.rand(8, 1)
    fits = [(lambda p, y: p.square() - y, torch.ones(8, 1), truth.square(), truth)]
    module = UnrolledModule("LevenbergMarquardt", 2)
    trainer(3).fit(module, DataLoader(fits, batch_size=None))
    assert module.net.schedule.step.all()


@pytest.mark.parametrize(
    ("batch", "message"),
    [({"x": 1}, "must be a tuple"), ([torch.ones(2, 4), torch.eye(4), torch.ones(2, 3)], "target")],
)
def test_a_bad_batch_is_refused_with_its_cause(batch, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trainer(1).fit(UnrolledModule("ISTA", 2), DataLoader([batch], batch_size=None))


CONFIG = """
model:
  solver: Plain
  layers: 2
  options: {prior: {class: NeighbourShrinkage, options: {taps: 5}}}
  share_prior: false
data: {class_path: SparseData, init_args: {observations: 8, sources: 12, steps_per_epoch: 3}}
trainer: {accelerator: cpu, max_epochs: 1, enable_progress_bar: false}
"""


@pytest.mark.slow
def test_the_command_imports_and_trains_outside_classes(tmp_path):
    (tmp_path / "mine.py").write_text(
        Path(__file__).parents[1].joinpath("outsiders.py").read_text()
        + "@ts.register\nclass Plain(ts.ISTA): pass"
    )
    (tmp_path / "config.yaml").write_text(CONFIG)
    line = "fit --config config.yaml --import mine"
    subprocess.run([sys.executable, "-m", "torchsep", *line.split()], cwd=tmp_path, check=True)
    saved = ts.load(tmp_path / "runs/version_0/weights.safetensors")
    restored = load_checkpoint(tmp_path / "runs/version_0/last.ckpt")
    assert (type(restored), restored.prior[1].mix.kernel_size) == (Plain, (5,))
    torch.testing.assert_close(restored.state_dict(), saved.state_dict())
