import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from scipy import ndimage

import torchsep as ts
from benchmarks.image_problems import motorcycle
from benchmarks.measured_problems import psnr
from tests.io.test_images import PLACE, save_geotiff
from torchsep.cli import main

COLOUR = ndimage.gaussian_filter(motorcycle()[:, 60:124, 130:210].numpy(), (0, 1, 1)) * 0.8 + 0.1


def noisy(clean, level):
    return clean + np.random.default_rng(0).normal(0, level, clean.shape)


def report(folder="out"):
    return json.loads(Path(folder, "report.json").read_text())


def test_a_colour_photograph_comes_back_as_one_and_is_not_overwritten(torchsep):
    truth = 255 * COLOUR.transpose(1, 2, 0)
    Image.fromarray(noisy(truth, 10).clip(0, 255).round().astype("u1")).save("a.png")
    torchsep("restore a.png --out out --plot")
    with Image.open("out/restored.png") as file:
        assert file.mode == "RGB"
        assert psnr(np.asarray(file), truth, 255) > 32
    assert report()["noise_std"] == pytest.approx([10], rel=0.1)
    assert report()["files"] == ["restored.png", "comparison.png", "report.json"]
    torchsep("restore a.png --out out", error="--force")
    torchsep("restore out/restored.png --out out --force", error="is an input")
    torchsep("restore a.png --out out --force --noise-std 5")
    assert report()["noise_std"] == [5]
    assert not Path("out/comparison.png").exists()


def test_frames_are_deblurred_in_their_own_range_as_in_python(torchsep):
    psf = np.eye(5, dtype="u1") * 200
    frames = noisy(ndimage.convolve(3000 * COLOUR, psf[None] / 1000), 20).astype("u2")
    tifffile.imwrite("a.tif", frames, imagej=True, metadata={"axes": "TYX"}, resolution=(4, 4))
    Image.fromarray(psf).save("psf.png")
    torchsep("restore a.tif --psf psf.png --out out --weights image-general")
    with tifffile.TiffFile("out/restored.tif") as file:
        found = file.asarray()
        assert (found.dtype, file.series[0].axes, file.pages[0].resolution) == ("u2", "TYX", (4, 4))
    expected = ts.restore(frames[1].astype("f4"), psf=psf, solver=ts.pretrained("image-general"))
    np.testing.assert_allclose(found[1], expected, atol=2)


def test_a_volume_is_deblurred_along_its_own_depth(torchsep):
    truth, psf = np.full((10, 20, 24), 5.0), np.ones((5, 1, 1), "f4")
    truth[5, 10, 12] = 5000
    counts = np.random.default_rng(0).poisson(ndimage.convolve(truth, psf / 5)).astype("f4")
    nibabel.save(nibabel.Nifti1Image(counts.T, np.diag([1, 1, 3, 1])), "a.nii.gz")
    np.save("psf.npy", np.pad(psf, [(0, 0), (2, 2), (2, 2)]))
    torchsep("restore a.nii.gz --psf psf.npy --out out --plot")
    found = nibabel.load("out/restored.nii.gz")
    assert found.affine[2, 2] == 3
    assert found.get_fdata()[12, 10, 5] > 3000
    Image.fromarray(np.zeros((9, 9), "u1")).save("flat.png")
    torchsep("restore flat.png --psf psf.npy --out other", error="depth")


def test_no_data_are_left_out_and_stay_marked(torchsep):
    bands = noisy(100 * COLOUR, 3).astype("f4")
    bands[0, :20, :30], bands[2] = -9999, -9999
    save_geotiff("a.tif", bands, nodata=-9999)
    assert "hold no data" in torchsep("restore a.tif --out out")
    with rasterio.open("out/restored.tif") as file:
        found = file.read()
        assert (file.nodata, file.transform) == (-9999, PLACE["transform"])
    valid = bands != -9999
    np.testing.assert_array_equal(found != -9999, valid)
    assert (found - 100 * COLOUR)[valid].std() < 2


def test_each_file_is_restored_though_one_is_bad(torchsep):
    np.save("a.npy", noisy(COLOUR[0], 0.05))
    Path("b.png").write_text("no picture")
    torchsep("restore a.npy b.png --out out", error="--each")
    assert main(["restore", "a.npy", "b.png", "--out", "out", "--each"]) == 1
    assert psnr(np.load("out/a/restored.npy"), COLOUR[0]) > 30
    assert not list(Path("out").glob("b/*"))
    assert "skipped" in torchsep("restore a.npy --out out --each")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--psf none.tif", "none.tif"),
        ("--psf zero.npy", "--psf zero.npy"),
        ("--noise-std -1", "--noise-std"),
        ("--weights emmap-spiky", "PlugAndPlay"),
        ("--variable x", "no variables"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(torchsep, flags, cause):
    np.save("a.npy", COLOUR[0])
    np.save("zero.npy", np.zeros((3, 3)))
    torchsep(f"restore a.npy --out out {flags}", error=cause)
    assert not list(Path().glob("out/*"))
