from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from lightning import Trainer
from PIL import Image
from torch.utils.data import DataLoader, DistributedSampler

import torchsep as ts
from tests.problems import gaussian_matrix, melodies, oracle, sparse_sources, spiky
from torchsep import training
from torchsep.io.configs import read_config
from torchsep.training import ExampleData, MixtureData, PannedData, SparseData, UnrolledModule
from torchsep.training.data.drawn import real_items

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

OTHER_SIZES = {
    "SparseData": {"observations": 30, "sources": 50, "activity": 0.25},
    "MixtureData": {"sources": [2, 4], "samples": 200},
    "PannedData": {"folder": "clips", "sources": [3, 5], "channels": [2, 4], "seconds": 0.2},
    "RoomData": {"folder": "clips", "sources": [2, 4], "seconds": 0.5, "frame_seconds": 0.02},
    "ImageData": {"size": 17, "ratio": [0.01, 1]},
    "SceneData": {"size": 19, "ratio": [0.01, 1]},
    "LibraryData": {"dictionary": None, "spectra": [6, 40], "bands": [3, 30]},
    "VariedSparseData": {"sources": [2, 50], "ratio": [0.1, 2], "plain": 0.2},
    "PeakData": {"peaks": [1, 2], "points": 20},
}


@pytest.fixture
def clips(tmp_path, monkeypatch):
    """A folder `clips` of melodies, at several rates and lengths."""
    monkeypatch.chdir(tmp_path)
    Path("clips/more").mkdir(parents=True)
    for number, clip in enumerate(melodies(16, 6000)):
        name = f"clips/{number}.wav" if number % 2 else f"clips/more/{number}.FLAC"
        soundfile.write(name, clip[: 6000 - 300 * number], (8000, 11_025)[number % 2])
    return "clips"


def fit(module, data, steps, **options):
    """The validation metrics before and after."""
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = Trainer(accelerator="cpu", max_steps=steps, gradient_clip_val=1.0, **quiet, **options)
    before = trainer.validate(module, data, verbose=False)[0]
    trainer.fit(module, data)
    return before, trainer.validate(module, data, verbose=False)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in ts.list_pretrained() if n != "speech-mask"])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_every_config_stays_finite_at_other_sizes(name, precision, clips):
    config = read_config(name)
    kind, arguments = config["data"]["class_path"], config["data"]["init_args"]
    small = OTHER_SIZES[kind] | {"batch_size": 2, "evaluation_batches": 1}
    if count := config["model"].get("options", {}).get("n_components"):
        small["sources"] = count
    module = UnrolledModule(**config["model"])
    _, after = fit(module, getattr(training, kind)(**arguments | small), 4, precision=precision)
    assert np.isfinite(list(after.values())).all()
    weights = torch.cat([parameter.flatten() for parameter in module.parameters()])
    assert weights.isfinite().all()
    assert any(offsets.any() for offsets in module.net.schedule.parameters())


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_the_masks_config_learns_at_other_sizes(precision, clips):
    small = {"rate": 8000, "seconds": 0.5, "rt60": 0.2, "batch_size": 4, "evaluation_batches": 2}
    data = training.NoisySpeechData(clips, **small)
    model = read_config("speech-mask")["model"] | {"options": {"width": 16, "depth": 2}}
    before, after = fit(training.MaskModule(**model), data, 25, precision=precision)
    assert after["val_loss"] < before["val_loss"] - 0.1


def test_the_command_trains_resumes_and_exports_a_mask(clips, torchsep):
    line = (
        f"fit --config speech-mask --data.folder {clips} --data.seconds 0.8 --data.batch_size 2 "
        "--data.steps_per_epoch 2 --data.evaluation_batches 1 --trainer.accelerator cpu"
    )
    torchsep(f"{line} --trainer.max_epochs 1 --weights speech-mask")
    torchsep(f"{line} --trainer.max_epochs 2 --ckpt_path last")
    torchsep("export runs/speech-mask/version_1/last.ckpt --out mask.safetensors")
    exported, power = ts.load("mask.safetensors"), torch.rand(513, 20)
    written = ts.load("runs/speech-mask/version_1/weights.safetensors")
    assert torch.equal(exported(power), written(power))
    assert not torch.equal(exported(power), ts.pretrained("speech-mask")(power))
    torchsep("fit --config emmap-spiky --weights speech-mask", error="holds a SpeechMask")


@pytest.mark.parametrize(
    "options", [{}, {"loss": "all"}, {"grow_every": 5, "average": "decibels"}], ids=str
)
def test_training_improves_the_users_own_net(options):
    net, data = ts.ISTA().unroll(5), SparseData(30, 50, batch_size=32, evaluation_batches=2)
    before, after = fit(UnrolledModule.from_solver(net, learning_rate=0.05, **options), data, 150)
    assert after["val_nmse"] < before["val_nmse"] - 3
    assert net.schedule.step.all()


def test_growth_leaves_later_layers_untouched():
    module = UnrolledModule("ISTA", 4, grow_every=3)
    fit(module, SparseData(10, 20, evaluation_batches=1), 6)
    assert (module.net.schedule.step != 0).tolist() == [True, True, False, False]


def test_lista_learns_one_fixed_matrix():
    data = SparseData(20, 30, fresh_matrix=False, evaluation_batches=2)
    assert torch.equal(data.draw("train", 0).A, data.draw("test", 5).A)
    module = UnrolledModule("ISTA", 3, {"matrix": "learned", "shape": (20, 30)})
    before, after = fit(module, data, 100)
    assert after["val_nmse"] < before["val_nmse"] - 6


def test_sparse_data_are_what_they_say():
    batch = SparseData(40, 80, 0.2, nonnegative=True, snr=20, condition=50, batch_size=500).draw(
        "val", 0
    )
    clean = batch.sources @ batch.A.T
    assert torch.linalg.cond(batch.A) == pytest.approx(50, rel=1e-3)
    assert (batch.sources > 0).float().mean() == pytest.approx(0.2, abs=0.01)
    assert batch.sources.min() == 0
    assert ts.metrics.nmse(batch.x, clean) == pytest.approx(-20, abs=0.3)
    few = SparseData(40, 80).draw("val", 0)
    torch.testing.assert_close(
        few.oracle(), oracle(few.x, few.A, few.sources, 0), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("distribution", ["spiky", "nonnegative-spiky", "uniform", "exponential"])
def test_mixture_sources_have_unit_variance(distribution):
    batch = MixtureData(3, 5000, distribution).draw("val", 0)
    assert batch.sources.var() == pytest.approx(1, abs=0.03)
    assert (batch.sources.min() >= 0) == (distribution != "spiky")
    torch.testing.assert_close(batch.x, batch.mixing @ batch.sources)


def test_the_seed_changes_training_batches_only_and_splits_differ():
    one, other = (SparseData([5, 9], 12, seed=seed) for seed in (1, 2))
    assert torch.equal(one.draw("val", 3).A, other.draw("val", 3).A)
    keys = [
        (one, "train", 0),
        (other, "train", 0),
        (one, "train", 1),
        (one, "val", 0),
        (one, "test", 0),
    ]
    assert len({float(data.draw(*key).A[0, 0]) for data, *key in keys}) == len(keys)
    assert {len(batch.A) for batch in one.train_dataloader()} == {5, 6, 7, 8, 9}


def test_the_users_dictionary_comes_from_a_file(tmp_path):
    (tmp_path / "atoms.csv").write_text("a;b;c\n1,5;0;2\n0;1;-1\n", encoding="utf-16")
    batch = SparseData(dictionary=str(tmp_path / "atoms.csv")).draw("train", 0)
    assert batch.A.tolist() == [[1.5, 0, 2], [0, 1, -1]]


def test_the_users_examples_train_and_stay_in_their_splits(tmp_path):
    path, matrix = str(tmp_path / "examples.npz"), gaussian_matrix(20, 30)
    x, sources = spiky(matrix, 200)
    np.savez(path, x=x, A=matrix, sources=sources)
    data = ExampleData(path, batch_size=200)
    seen = [set(data.draw(split, 0).x[:, 0].tolist()) for split in ("train", "val", "test")]
    assert [len(part) for part in (*seen, set.union(*seen))] == [160, 20, 20, 200]
    before, after = fit(UnrolledModule("ISTA", 4, learning_rate=0.1), data, 30)
    assert after["val_nmse"] < before["val_nmse"] - 2

    sources, mixing = sparse_sources(10, 3, 500), torch.randn(10, 3, 3).double()
    np.savez(path, x=mixing @ sources, A=mixing, sources=sources)
    assert (
        fit(UnrolledModule("RelativeNewtonICA", 14), ExampleData(path), 1)[1]["val_interference"]
        < -40
    )
    np.savez(path, x=x, A=matrix.T, sources=sources)
    with pytest.raises(ValueError, match="they must be"):
        ExampleData(path)


@pytest.mark.parametrize("length", [1.0, 1.1, 4.0, 10.0])
def test_supports_come_in_runs_of_the_stated_length(length):
    active = SparseData(5, 2000, 0.3, run_length=length, batch_size=200).draw("val", 0).sources != 0
    ends = (active[:, :-1] & ~active[:, 1:]).sum()
    assert active.float().mean() == pytest.approx(0.3, abs=0.01)
    assert active.sum() / ends == pytest.approx(max(length, 1 / 0.7), rel=0.03)


def test_panned_data_are_what_they_say(clips):
    soundfile.write("clips/silent.wav", np.zeros(100), 8000)
    data = PannedData(clips, rate=8000, seconds=0.1, batch_size=50)
    batch = data.draw("train", 0)
    angles = batch.mixing[:, 1].atan2(batch.mixing[:, 0]).rad2deg()
    assert (angles.min() >= 0, angles.max() <= 90, angles.diff().min() >= 19.99) == (True,) * 3
    assert (batch.x.shape, batch.frame) == ((50, 2, 800), 512)
    torch.testing.assert_close(batch.x, batch.mixing @ batch.sources)
    assert torch.equal(batch.x, data.draw("train", 0).x)
    whole = PannedData(clips, seconds=1, batch_size=50)
    seen = [set(whole.draw(s, 0).sources.sum(2).flatten().tolist()) for s in ("train", "val")]
    assert [len(part) for part in (*seen, set.union(*seen))] == [10, 3, 13]


def test_panned_data_name_what_is_missing(clips):
    with pytest.raises(FileNotFoundError, match="no folder elsewhere"):
        PannedData("elsewhere")
    with pytest.raises(ValueError, match="8 clips with sound, but a mixture needs 9"):
        PannedData("clips/more", 9)
    with pytest.warns(UserWarning, match="too few to hold any out"):
        PannedData("clips/more")


def test_gradients_that_are_not_finite_are_counted_and_do_no_harm():
    module = UnrolledModule("ISTA", 2)
    steps = iter([torch.nan, 1, torch.inf, 1])
    module.net.schedule.step.register_hook(lambda gradient: gradient * next(steps))
    with pytest.warns(RuntimeWarning, match="2 steps of epoch 0 had NaN or Inf"):
        fit(module, SparseData(8, 12, evaluation_batches=1), 4)
    assert module.net.schedule.step.isfinite().all()


def test_the_padding_of_a_distributed_loader_is_not_counted():
    counts = []
    for rank in range(3):
        loader = DataLoader(range(10), 3, sampler=DistributedSampler(range(10), 3, rank, False))
        counts.append([real_items(loader, index, len(b)) for index, b in enumerate(loader)])
    assert counts == [[3, 1], [3, 0], [3, 0]]


def test_a_folder_of_any_images_trains_the_image_network(tmp_path):
    random = np.random.default_rng(0)
    (tmp_path / "more").mkdir()
    for name, shape, dtype in [
        ("a.png", (40, 33), np.uint8),
        ("more/b.PNG", (50, 60, 4), np.uint8),
        ("c.jpg", (33, 70, 3), np.uint8),
        ("d.tif", (64, 64), np.uint16),
        ("tiny.bmp", (5, 5), np.uint8),
    ]:
        Image.fromarray(random.integers(256, size=shape).astype(dtype)).save(tmp_path / name)
    (tmp_path / "notes.txt").write_text("no image")
    config = read_config("image-folder")
    small = {"folder": str(tmp_path), "size": 32, "batch_size": 2, "evaluation_batches": 2}
    data = training.ImageData(**config["data"]["init_args"] | small)
    batches = [data.draw("train", number) for number in range(20)]
    assert len({type(batch.operator) for batch in batches}) == 4
    assert all(0.3 < batch.images.mean() < 0.7 for batch in batches)
    module = UnrolledModule(**config["model"] | {"layers": 2})
    before, after = fit(module, data, 10)
    assert after["val_snr"] > before["val_snr"]
    with pytest.raises(ValueError, match="no image of at least 99 x 99"):
        training.ImageData(str(tmp_path), size=99)


def test_a_loader_may_hold_the_users_own_operator():
    blur, images = ts.operators.Blur(torch.eye(3) / 3, (16, 16)), torch.rand(4, 16, 16).cumsum(1)
    loader = [(blur(images) + 0.1 * torch.randn_like(images), blur, 0.1, images)]
    module = UnrolledModule.from_solver(ts.PlugAndPlay().unroll(2))
    before, after = fit(module, torch.utils.data.DataLoader(loader, batch_size=None), 10)
    assert after["val_snr"] > before["val_snr"]


def test_regret_adds_only_what_the_network_loses_to_the_classical_solver():
    batch, solver = SparseData(20, 40, activity=0.1, snr=30).draw("train", 0), ts.IRLS()
    net = solver.unroll(3, adaptive=True)

    def loss(regret):
        module = UnrolledModule.from_solver(net, regret=regret)
        module.log = lambda *_, **__: None
        return float(module.training_step(batch, 0).detach())

    assert loss(3) == pytest.approx(loss(0), abs=1e-3)
    net.schedule.loading.data += 3
    ours, plain = (batch.errors(each(batch.x, batch.A)) for each in (net, solver.unroll(3)))
    excess = float(10 * (ours / plain).log10().relu().mean().detach())
    assert excess > 1
    assert loss(3) - loss(0) == pytest.approx(3 * excess, rel=1e-3)


def test_evaluation_sets_come_from_the_cpus_generator_on_any_device(monkeypatch):
    devices, generator = [], torch.Generator
    monkeypatch.setattr(
        torch, "Generator", lambda device: devices.append(device.type) or generator()
    )
    for split in ("train", "val", "test"):
        assert SparseData(4, 8).draw(split, 0, "meta").x.is_meta
    assert devices == ["meta", "cpu", "cpu"]
