import warnings
from contextlib import ExitStack

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import soundfile
import tifffile
from PIL import Image
from scipy.io import wavfile

from torchsep.io import arrays, audio
from torchsep.io.common import Choices
from torchsep.io.inputs import read_mixtures

SIGNALS = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 50))
PIXELS = np.random.default_rng(0).integers(0, 2**16, (6, 8, 3)).astype(np.uint16)


def read(*paths, **choices):
    with ExitStack() as stack:
        return read_mixtures(paths, Choices(**choices), [], stack).x[:, :].numpy()


def test_every_wav_encoding_reads_as_scipy_reads_it(data_dir):
    paths = sorted((data_dir / "formats").glob("*.wav"))
    assert len(paths) == 12
    for path in paths:
        with ExitStack() as stack:
            samples = audio.Sound([path], stack)[:, :].numpy().T
        if "ulaw" in path.name:  # which SciPy does not read
            assert 0.5 < np.abs(samples).max() <= 1
            continue
        with warnings.catch_warnings(action="ignore"):
            raw = wavfile.read(path)[1].reshape(samples.shape)
        scale = 1 if raw.dtype.kind == "f" else 2.0 ** (8 * raw.dtype.itemsize - 1)
        np.testing.assert_allclose(samples, raw / scale - (raw.dtype.kind == "u"), atol=1e-7)


@pytest.mark.parametrize("name", ["a.WAV", "a.flac", "a.ogg"])
def test_any_stretch_of_a_sound_is_that_of_the_whole(name, tmp_path):
    soundfile.write(tmp_path / name, np.tile(SIGNALS.T, (600, 1)), 8000)
    whole = soundfile.read(tmp_path / name, dtype="float32")[0].T
    with ExitStack() as stack:
        sound = audio.Sound([tmp_path / name], stack)
        for start in (20_001, 7, 29_990):
            np.testing.assert_array_equal(
                sound[:, start : start + 99], whole[:, start : start + 99]
            )


def test_matlab_files_of_every_version(data_dir):
    folder = data_dir / "formats"
    for name in ("testdouble_7.4_GLNX86.mat", "testhdf5_7.4_GLNX86.mat"):
        np.testing.assert_allclose(
            arrays.read_array(folder / name, None), [np.arange(9) * np.pi / 4]
        )
    for path in folder.glob("testmatrix*.mat"):
        assert read(path).tolist() == [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.atleast_2d(values).T


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", np.savez),
        ("a.mat", lambda path, **v: scipy.io.savemat(path, v)),
        ("a.mat", save_v73),
    ],
)
def test_an_array_is_found_beside_scalars_or_chosen_by_name(name, save, tmp_path):
    path = tmp_path / name
    save(path, eeg=SIGNALS.T, rate=100, t=np.arange(50))
    np.testing.assert_array_equal(read(path), SIGNALS)
    save(path, eeg=SIGNALS, other=2 * SIGNALS)
    np.testing.assert_array_equal(read(path, variable="other"), 2 * SIGNALS)
    with pytest.raises(ValueError, match=r"choose one by name.*eeg \(3, 50\)"):
        read(path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_no_pickle_is_loaded(name, tmp_path):
    (np.save if name == "a.npy" else np.savez)(tmp_path / name, np.array([Trap()]))
    with pytest.raises(ValueError, match="no array of numbers"):
        read(tmp_path / name)


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (4, 10**12)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="above the limit"):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("suffix", [".png", ".TIF"])
def test_images_keep_every_bit(dtype, suffix, tmp_path):
    def write(name, pixels):
        path, pixels = tmp_path / f"{name}{suffix}", np.ascontiguousarray(pixels)
        if suffix == ".png":
            path.write_bytes(imagecodecs.png_encode(pixels))
        else:
            tifffile.imwrite(path, pixels, compression="lzw")
        return path

    pixels = PIXELS.astype(dtype)
    expected = pixels.transpose(2, 0, 1) / np.iinfo(dtype).max
    opaque = np.dstack([pixels, np.full_like(pixels[..., 0], np.iinfo(dtype).max)])
    np.testing.assert_allclose(read(write("colour", pixels)), expected, atol=1e-7)
    np.testing.assert_allclose(read(write("alpha", opaque)), expected, atol=1e-7)
    np.testing.assert_allclose(
        read(*(write(i, pixels[..., i]) for i in range(3))), expected, atol=1e-7
    )
    assert read(write("colour", pixels), write("grey", pixels[..., 0])).shape == (2, 3, 6, 8)


def test_pages_palettes_and_turned_photographs(tmp_path):
    pages = np.stack([PIXELS[..., i % 3] for i in range(5)])
    tifffile.imwrite(tmp_path / "pages.tiff", pages)
    np.testing.assert_allclose(read(tmp_path / "pages.tiff"), pages / 65535, atol=1e-7)
    image = Image.fromarray(PIXELS.astype(np.uint8))
    image.quantize(64).save(tmp_path / "palette.png")
    np.testing.assert_allclose(
        255 * read(tmp_path / "palette.png"), np.asarray(image).transpose(2, 0, 1), atol=1e-3
    )
    orientation = Image.Exif()
    orientation[274] = 6
    image.save(tmp_path / "turned.jpg", exif=orientation)
    assert read(tmp_path / "turned.jpg").shape == (3, 8, 6)


@pytest.mark.parametrize("suffix", [".wav", ".png", ".tif", ".npy", ".npz", ".mat", ".xlsx"])
def test_a_damaged_file_is_refused_by_name(suffix, tmp_path):
    (tmp_path / f"bad{suffix}").write_bytes(b"II*\0 this is not what its name says")
    with pytest.raises(ValueError, match=f"bad{suffix} cannot be read"):
        read(tmp_path / f"bad{suffix}")
