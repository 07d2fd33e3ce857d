"""An image is read as it is stored, and another is written in its place."""

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
from PIL import Image
from rasterio.transform import from_origin

from torchsep.io.images import read_image, write_image

PIXELS = np.random.default_rng(0).integers(10, 200, (4, 6, 8))
PLACE = {"crs": "EPSG:32633", "transform": from_origin(5e5, 4e6, 30, 30)}


def save_geotiff(path, bands, **profile):
    sizes = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(path, "w", "GTiff", dtype=bands.dtype, **sizes, **PLACE, **profile) as file:
        file.write(bands)


def brighter(path, axes, expected, by=1.4):
    image = read_image(path)
    assert image.axes == axes
    np.testing.assert_array_equal(image.values[image.valid], expected[image.valid])
    return write_image(path.parent / "out/new.v2", image.values + by, image)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_a_png_keeps_its_depth_and_its_alpha(dtype, count, tmp_path):
    pixels, colours = PIXELS[:count].transpose(1, 2, 0).astype(dtype, "C"), count - 1 + count % 2
    pixels[0, 0, -1] = 0
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels.squeeze()))
    expected = pixels.transpose(2, 0, 1)[:colours].squeeze()
    (path,) = brighter(tmp_path / "a.png", "SYX"[colours == 1 :], expected)
    pixels[..., :colours] += 1 if count % 2 else pixels[..., -1:] > 0
    assert path.name == "new.v2.png"
    np.testing.assert_array_equal(
        imagecodecs.png_decode(path.read_bytes()), pixels.squeeze(), strict=True
    )


def test_a_jpeg_gives_a_clipped_png_with_its_pixel_size_and_profile(tmp_path):
    picture = Image.fromarray(PIXELS[:3].T.astype(np.uint8))
    picture.save(tmp_path / "a.jpg", dpi=(300, 300), icc_profile=b"a profile")
    decoded = np.asarray(Image.open(tmp_path / "a.jpg")).astype(int)
    (path,) = brighter(tmp_path / "a.jpg", "SYX", decoded.transpose(2, 0, 1), by=150)
    with Image.open(path) as found:
        np.testing.assert_array_equal(found, np.minimum(decoded + 150, 255))
        assert (round(found.info["dpi"][0]), found.info["icc_profile"]) == (300, b"a profile")


OME = {"PhysicalSizeX": 0.25, "Channel": {"Name": ["DAPI", "GFP"]}}
IMAGEJ = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}


@pytest.mark.parametrize(
    ("pixels", "axes", "options"),
    [
        (PIXELS[0].astype("f4"), "YX", {"resolution": (4, 4), "resolutionunit": "centimeter"}),
        (PIXELS.astype("i2"), "QYX", {"photometric": "minisblack"}),
        (PIXELS[:3].astype("u2"), "SYX", {"photometric": "rgb", "planarconfig": "separate"}),
        (PIXELS.astype("u2"), "ZYX", {"imagej": True, "resolution": (4, 4), "metadata": IMAGEJ}),
        (
            PIXELS.reshape(2, 2, 6, 8).astype("u1"),
            "ZCYX",
            {"ome": True, "metadata": OME | {"axes": "ZCYX"}},
        ),
    ],
)
def test_a_tiff_keeps_its_kind_and_its_sizes(pixels, axes, options, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    (path,) = brighter(tmp_path / "a.tif", axes, pixels, by=1)
    with tifffile.TiffFile(path) as new, tifffile.TiffFile(tmp_path / "a.tif") as old:
        np.testing.assert_array_equal(new.asarray(), pixels + 1, strict=True)
        assert (new.series[0].axes, new.pages[0].resolution) == (axes, old.pages[0].resolution)
        assert (new.imagej_metadata, new.is_ome) == (old.imagej_metadata, old.is_ome)
        if old.is_ome:
            assert 'PhysicalSizeX="0.25"' in new.ome_metadata
            assert 'Name="GFP"' in new.ome_metadata


@pytest.mark.parametrize("kind", ["alpha", "infrared", "bands", "white is zero"])
def test_a_tiff_with_its_samples_last_comes_back_as_it_was(kind, tmp_path):
    pixels = PIXELS.transpose(1, 2, 0).astype("u1")
    if kind == "alpha":
        pixels[..., 3] = 255 * (pixels[..., 3] > 50)
    options = {"bands": {"photometric": "minisblack", "planarconfig": "contig"}}.get(kind, {})
    if kind == "white is zero":
        pixels, options = pixels[..., 0], {"photometric": "miniswhite"}
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    image = read_image(tmp_path / "a.tif")
    assert len(image.values) == {"alpha": 3, "white is zero": 6}.get(kind, 4)
    assert image.valid.all() == (kind != "alpha")
    (path,) = write_image(tmp_path / "b", image.values, image)
    np.testing.assert_array_equal(tifffile.imread(path), pixels, strict=True)


def test_a_geotiff_keeps_its_place_its_units_and_its_holes(tmp_path):
    bands = PIXELS.astype("u2")
    bands[1, 2, 3], bands[0, 0, 0] = 65535, 65534
    save_geotiff(tmp_path / "a.tif", bands, nodata=65535)
    with rasterio.open(tmp_path / "a.tif", "r+") as file:
        file.scales, file.descriptions = [1e-4] * 4, list("abcd")
    (path,) = brighter(tmp_path / "a.tif", "CYX", bands)
    with rasterio.open(path) as new:
        assert (new.crs, new.transform) == (PLACE["crs"], PLACE["transform"])
        assert (new.scales[3], new.descriptions[3]) == (1e-4, "d")
        np.testing.assert_array_equal(new.read(), bands + (bands < 65534), strict=True)
        assert np.argwhere(new.read_masks() == 0).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("by", ["alpha", "mask"])
def test_a_geotiff_keeps_what_is_masked(by, tmp_path):
    mask = 255 * (PIXELS[3] > 50).astype("u1")
    bands = np.r_[PIXELS[:3].astype("u1"), [mask]]
    save_geotiff(tmp_path / "a.tif", bands if by == "alpha" else bands[:3])
    if by == "mask":
        with rasterio.open(tmp_path / "a.tif", "r+") as file:
            file.write_mask(mask)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").valid[0], mask > 0)
    (path,) = brighter(tmp_path / "a.tif", "SYX", bands[:3])
    with rasterio.open(path) as new:
        np.testing.assert_array_equal(new.dataset_mask(), mask)
        np.testing.assert_array_equal(new.read([1, 2, 3]), bands[:3] + (mask > 0))


def test_an_envi_cube_keeps_its_header(tmp_path):
    PIXELS.transpose(1, 0, 2).astype(">i2").tofile(tmp_path / "a.bil")
    (tmp_path / "a.hdr").write_text(
        "ENVI\ndescription = {mine}\nsamples = 8\nlines = 6\nbands = 4\ndata type = 2\n"
        "interleave = bil\nbyte order = 1\ndata gain values = {2, 2, 2, 3}\n"
        f"data ignore value = {PIXELS[0, 0, 0]}\n"
        "map info = {UTM, 1, 1, 500000, 4000000, 30, 30, 33, North, WGS-84}\n"
    )
    paths = brighter(tmp_path / "a.hdr", "CYX", PIXELS, by=1000)
    with rasterio.open(paths[1]) as new:
        assert (new.transform, new.scales) == (PLACE["transform"], (2, 2, 2, 3))
        np.testing.assert_array_equal(new.read(), PIXELS + 1000 * (new.nodata != PIXELS))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.img"])
def test_a_nifti_volume_keeps_its_place_and_its_slope(name, tmp_path):
    volume = nibabel.Nifti1Image(PIXELS.astype("i2"), np.diag([2, 3, 4, 1]))
    volume = nibabel.Nifti1Pair.from_image(volume) if name == "a.img" else volume
    volume.header.set_slope_inter(0.5, 7)
    nibabel.save(volume, tmp_path / name)
    new = nibabel.load(*brighter(tmp_path / name, "XYZ", PIXELS))
    np.testing.assert_array_equal(new.affine, volume.affine)
    np.testing.assert_array_equal(new.get_fdata(), 0.5 * (PIXELS + 1) + 7)
    assert new.get_data_dtype() == np.int16


def save_hdf5(path, frame):
    with h5py.File(path, "w") as file:
        file["scan/frame"] = frame


@pytest.mark.parametrize(
    ("name", "save", "load"),
    [
        ("a.npy", lambda path, frame: np.save(path, frame), np.load),
        ("a.npz", np.savez, lambda path: np.load(path)["frame"]),
        ("a.mat", lambda p, **v: scipy.io.savemat(p, v), lambda p: scipy.io.loadmat(p)["frame"]),
        ("a.h5", save_hdf5, lambda path: h5py.File(path)["scan/frame"][()]),
    ],
)
def test_an_array_keeps_its_name_and_its_nan(name, save, load, tmp_path):
    frame = np.where(PIXELS > 20, PIXELS, np.nan).astype("f4")
    save(tmp_path / name, frame=frame)
    (path,) = brighter(tmp_path / name, "QYX", frame, by=0.5)
    np.testing.assert_array_equal(load(path), frame + 0.5, strict=True)


def test_what_is_no_image_or_does_not_fit_is_refused(tmp_path):
    np.savetxt(tmp_path / "a.csv", PIXELS[0])
    with pytest.raises(ValueError, match="is no image"):
        read_image(tmp_path / "a.csv")
    np.save(tmp_path / "a.npy", PIXELS)
    image = read_image(tmp_path / "a.npy")
    for values, message in ((image.values[0], "shape"), (image.values * np.nan, "NaN")):
        with pytest.raises(ValueError, match=message):
            write_image(tmp_path / "out/b", values, image)
    assert not (tmp_path / "out").exists()
