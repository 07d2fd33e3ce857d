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

from torchsep.io import formats
from torchsep.io.common import Choices
from torchsep.io.formats.sound import Sound
from torchsep.io.inputs import read_mixtures

SIGNALS = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 50))
PIXELS = np.random.default_rng(0).integers(0, 2**16, (6, 8, 3)).astype(np.uint16)


def read_noting(*paths, **choices):
    notes = []
    with ExitStack() as stack:
        x = read_mixtures(paths, Choices(**choices), notes, stack).x[:, :].numpy()
    return x, " ".join(notes)


def read(*paths, **choices):
    return read_noting(*paths, **choices)[0]


def test_every_wav_encoding_reads_as_scipy_reads_it(data_dir):
    paths = sorted((data_dir / "formats").glob("*.wav"))
    assert len(paths) == 12
    for path in paths:
        with ExitStack() as stack:
            samples = Sound([path], stack, [])[:, :].numpy().T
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
        sound = Sound([tmp_path / name], stack, [])
        for start in (20_001, 7, 29_990):
            np.testing.assert_array_equal(
                sound[:, start : start + 99], whole[:, start : start + 99]
            )


def test_matlab_files_of_every_version(data_dir):
    folder = data_dir / "formats"
    for name in ("testdouble_7.4_GLNX86.mat", "testhdf5_7.4_GLNX86.mat"):
        np.testing.assert_allclose(
            formats.read(folder / name, Choices(), []).values, [np.arange(9) * np.pi / 4]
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


@pytest.mark.parametrize(
    "suffix",
    [
        ".wav",
        ".png",
        ".tif",
        ".npy",
        ".npz",
        ".mat",
        ".xlsx",
        ".edf",
        ".vhdr",
        ".set",
        ".fif",
        ".hea",
        ".hdr",
        ".lsm",
        ".nii",
        ".h5",
        ".gdf",
        ".cnt",
    ],
)
def test_a_damaged_file_is_refused_by_name(suffix, tmp_path):
    (tmp_path / f"bad{suffix}").write_bytes(b"II*\0 this is not what its name says")
    with pytest.raises(ValueError, match=f"bad{suffix} cannot be read"):
        read(tmp_path / f"bad{suffix}")


@pytest.mark.parametrize("name", ["a.czi", "a.img", "a.docx", "a.eeg"])
def test_an_unknown_format_is_refused_by_name_and_never_tried_as_a_table(name, tmp_path):
    np.savetxt(tmp_path / name, SIGNALS.T)
    with pytest.raises(
        (ValueError, FileNotFoundError), match=f"{name}.*(does not read|its header)"
    ):
        read(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name, as_table=True), SIGNALS)


@pytest.mark.parametrize("name", ["a.wav", "a.aiff"])
def test_a_truncated_sound_is_reported(name, tmp_path):
    soundfile.write(tmp_path / name, np.tile(SIGNALS.T, (40, 1)), 8000)
    assert "is truncated" not in read_noting(tmp_path / name)[1]
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:6050])
    assert "is truncated: it holds 50%" in read_noting(tmp_path / name)[1]


@pytest.mark.parametrize("kind", ["GSM610", "G721_32", "MP3", "MP3 without its first frame"])
def test_sound_that_cannot_seek_reads_as_soundfile_reads_it(kind, tmp_path):
    path = tmp_path / ("a.mp3" if "MP3" in kind else "a.wav")
    t = np.arange(40_000)
    soundfile.write(
        path, 0.3 * np.sin(t * t / 1e5) * (t % 9000 < 5000), 8000, None if "MP3" in kind else kind
    )
    if "without" in kind:  # the Xing header, which states the length, is that frame
        data = path.read_bytes()
        path.write_bytes(data[data.index(data[:2], 4) :])
    whole = soundfile.read(path, dtype="float32")[0]
    with ExitStack() as stack:
        sound = Sound([path], stack, [])
        assert sound.shape == (1, len(whole))
        for start in (len(whole) - 50, 7, 900):
            np.testing.assert_allclose(
                sound[:, start : start + 99][0], whole[start : start + 99], atol=1e-6
            )


def mixed_array(shape, axis):
    random = np.random.default_rng(0)
    sources = random.laplace(size=(3, *np.delete(shape, axis)))
    return np.moveaxis(np.tensordot(random.normal(size=(shape[axis], 3)), sources, 1), 0, axis)


@pytest.mark.parametrize(
    ("shape", "axis"),
    [((20, 20, 30), 2), ((8, 100, 5), 0), ((5, 8, 100), 1), ((3, 40, 50), 0), ((12, 9, 40), 2)],
)
def test_the_channels_of_an_array_are_found_from_its_data(shape, axis, tmp_path):
    np.save(tmp_path / "a.npy", values := mixed_array(shape, axis))
    x, notes = read_noting(tmp_path / "a.npy")
    np.testing.assert_array_equal(x, np.moveaxis(values, axis, 0))
    assert f"{shape[axis]} channels (axis {axis} of" in notes


def test_an_ambiguous_array_needs_the_matrix_or_the_option(tmp_path):
    repeated = mixed_array((8, 100, 1), 0) * np.arange(1, 6)
    np.save(tmp_path / "a.npy", repeated)
    with pytest.raises(ValueError, match=r"8 x 100 x 5.*--channel-axis"):
        read(tmp_path / "a.npy")
    assert read(tmp_path / "a.npy", channels=8).shape == (8, 100, 5)
    assert read(tmp_path / "a.npy", channel_axis="-1").shape == (5, 8, 100)
    with pytest.raises(ValueError, match="--channel-axis is 3"):
        read(tmp_path / "a.npy", channel_axis="3")


@pytest.mark.parametrize("flavour", [{"imagej": True}, {"ome": True}])
def test_a_stacks_own_axes_are_followed(flavour, tmp_path):
    stack = np.random.default_rng(0).integers(0, 2**16, (5, 3, 6, 8)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": "ZCYX"}, **flavour)
    np.testing.assert_allclose(read(tmp_path / "a.tif"), stack.swapaxes(0, 1) / 65535, atol=1e-7)
    assert read(tmp_path / "a.tif", channel_axis="z").shape == (5, 3, 6, 8)


def test_every_page_and_level_of_other_kinds_of_tiff(tmp_path):
    path, pages = tmp_path / "a.tif", PIXELS.transpose(2, 0, 1)
    grey = np.tile(257 * np.arange(256, dtype=np.uint16), (3, 1))
    tifffile.imwrite(path, pages.astype(np.uint8), photometric="palette", colormap=grey)
    np.testing.assert_allclose(read(path), pages.astype(np.uint8) / 255, atol=1e-7)
    tifffile.imwrite(path, pages, photometric="miniswhite")
    np.testing.assert_allclose(read(path), 1 - pages / 65535, atol=1e-6)
    inks = np.dstack([PIXELS, PIXELS[::-1, :, 0]])
    tifffile.imwrite(path, inks, photometric="separated")
    np.testing.assert_allclose(read(path), inks.transpose(2, 0, 1) / 65535, atol=1e-7)
    flat = (
        np.ones((3, 16, 16, 3), np.uint8) * np.array([[40], [90], [200]], np.uint8)[:, None, None]
    )
    flat[..., 0] += 30
    tifffile.imwrite(path, flat, compression="jpeg")
    np.testing.assert_allclose(255 * read(path), flat.transpose(0, 3, 1, 2), atol=3)
