"""Images, cubes and libraries keep their meaning from input to output."""

import gzip
import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint

from tests.io.test_images import PLACE, save_geotiff
from tests.io.test_inputs import read, read_noting
from tests.problems import si_sdr
from torchsep.io import common

pytestmark = pytest.mark.filterwarnings("default::torchsep.ConvergenceWarning")
RANDOM = np.random.default_rng(0)
SPECTRA = RANDOM.uniform(0.1, 0.9, (12, 3))
SHARES = RANDOM.dirichlet([0.5] * 3, (8, 10)).transpose(2, 0, 1)
CUBE = np.tensordot(SPECTRA, SHARES, 1)
WAVELENGTHS = 400.0 + 25 * np.arange(12)
CODES = {"i2": 2, "f4": 4, "f8": 5}


def report():
    return json.loads(Path("out/report.json").read_text())


def bands(path):
    with rasterio.open(path) as file:
        return file.read(masked=True).filled(np.nan)


def save_envi(stem, cube, suffix=".img", encoding="utf-8", **fields):
    cube.tofile(stem + suffix)
    header = dict(zip(("bands", "lines", "samples"), cube.shape, strict=True))
    header |= {"data_type": CODES[cube.dtype.str[1:]], "interleave": "bsq", "byte_order": 0}
    lines = ["ENVI"]
    for key, value in (header | fields).items():
        text = "{\n" + ",\n".join(map(str, value)) + "}" if np.ndim(value) else value
        lines += [f"{key.replace('_', ' ')} = {text}"] * (value is not None)
    Path(f"{stem}.hdr").write_text("\n".join(lines) + "\n", encoding)


def save_library(spectra, **fields):
    fields = {"wavelength": WAVELENGTHS, "spectra_names": list("abc")} | fields
    save_envi("A", spectra.T[None], ".sli", file_type="ENVI Spectral Library", **fields)


@pytest.mark.parametrize(
    ("dtype", "mark"),
    [("u2", 65535), ("u2", 0), ("i2", -9999), ("f4", np.nan), ("f4", -3.4028235e38)],
)
def test_a_geotiff_gives_one_with_its_holes_and_without_its_empty_bands(torchsep, dtype, mark):
    cube = np.rint(1e4 * CUBE).astype(dtype)
    cube[:, :2], cube[5, 4, 4], cube[7] = mark, mark, mark
    save_geotiff("a.tif", cube, nodata=mark)
    np.save("A.npy", 1e4 * SPECTRA)
    printed = torchsep("separate a.tif --mixing A.npy --out out --plot")
    assert "channel 8 as holding no data; left out 21 pixels as holding no data" in printed
    expected = SHARES.copy()
    expected[:, :2] = expected[:, 4, 4] = np.nan
    np.testing.assert_allclose(bands("out/sources.tif"), expected, atol=1e-3)
    with rasterio.open("out/sources.tif") as file:
        assert (file.crs, file.transform) == (PLACE["crs"], PLACE["transform"])
    np.testing.assert_array_equal(np.asarray(Image.open("out/valid.png")) > 0, expected[0] >= 0)
    picture = np.asarray(Image.open("out/source_1.png")) / 65535
    np.testing.assert_allclose(picture, np.nan_to_num(expected[0]), atol=2e-3)


@pytest.mark.parametrize("kind", ["GeoTIFF", "array", "transparent"])
def test_pixels_without_data_have_no_part_in_a_blind_fit(torchsep, kind):
    random = np.random.default_rng(0)
    sources = np.stack([np.kron(random.random((48 // n,) * 2), np.ones((n, n))) for n in (3, 4)])
    x, holes = np.tensordot([[0.6, 0.4], [0.3, 0.7]], sources, 1), random.random((48, 48)) < 0.3
    if kind == "GeoTIFF":
        save_geotiff(inputs := "a.tif", np.where(holes, -9999, x), nodata=-9999)
    elif kind == "array":
        np.save(inputs := "a.npy", np.where(holes, np.nan, x))
    else:
        for name, plane in zip("ab", np.where(holes, random.random(x.shape), x), strict=True):
            Image.fromarray(np.uint8(255 * np.dstack([plane, ~holes]))).save(f"{name}.png")
        inputs = "a.png b.png"
    torchsep(f"separate {inputs} --out out --plot")
    assert report()["invalid_samples"] == holes.sum()
    mixing = np.genfromtxt("out/mixing.csv", delimiter=",", skip_header=1)[:, -2:]
    np.testing.assert_allclose(sorted(mixing[0] / mixing[1]), [4 / 7, 2], rtol=0.02)
    if kind == "array":
        found = np.load("out/sources.npy")
        assert np.isnan(found[:, holes]).all()
        assert si_sdr(found[:, ~holes], sources[:, ~holes]).min() > 30


def test_a_geotiffs_scales_names_and_control_points_are_used(torchsep):
    gains, points = np.linspace(1, 2, 12) / 1e4, [(0, 0, 5, 9), (0, 9, 6, 9), (7, 0, 5, 8)]
    stored = np.rint((CUBE + 0.2) / gains[:, None, None]).astype("u2")
    place = {"gcps": [GroundControlPoint(*point) for point in points], "crs": "EPSG:4326"}
    with rasterio.open("a.tif", "w", "GTiff", 10, 8, 12, dtype="uint16", **place) as file:
        file.write(stored)
        file.scales, file.offsets, file.descriptions = gains, [-0.2] * 12, list("abcdefghijkl")
    np.savetxt("A.csv", SPECTRA, delimiter=",", header="soil,leaf,water", comments="")
    torchsep("separate a.tif --mixing A.csv --out out")
    assert report()["channel_names"][-1] == "l"
    with rasterio.open("out/sources.tif") as file:
        np.testing.assert_allclose(file.read(), SHARES, atol=1e-3)
        assert file.descriptions == ("soil", "leaf", "water")
        assert [(p.row, p.col, p.x, p.y) for p in file.gcps[0]] == points


def test_the_real_landsat_scene_keeps_its_place(torchsep, data_dir):
    path = data_dir / "recordings/L7_ETMs.tif"
    torchsep(f"separate {path} --out out --columns 4,3,2")
    with rasterio.open(path) as old, rasterio.open("out/sources.tif") as new:
        assert (new.crs, new.transform) == (old.crs, old.transform)
        again = np.tensordot(np.loadtxt("out/mixing.csv", delimiter=",", skiprows=1), new.read(), 1)
        np.testing.assert_allclose(again, old.read([4, 3, 2]), atol=0.01)


@pytest.mark.parametrize(
    "save", [save_geotiff, lambda p, x: tifffile.imwrite(p, x.transpose(1, 2, 0))]
)
def test_infrared_is_a_band_though_the_file_calls_it_alpha(save, tmp_path):
    save(tmp_path / "a.tif", (255 * CUBE[:4]).astype("u1"))
    x, notes = read_noting(tmp_path / "a.tif")
    assert (len(x), "called alpha" in notes) == (4, True)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_library_may_be_in_an_images_own_integers(torchsep, dtype):
    top = 250 if dtype == "u1" else 4000
    tifffile.imwrite("a.tif", np.rint(top * CUBE).astype(dtype), resolution=(4, 4))
    np.save("A.npy", top * SPECTRA)
    torchsep("separate a.tif --mixing A.npy --out out --method nnls")
    with tifffile.TiffFile("out/sources.tif") as file:
        np.testing.assert_allclose(file.asarray(), SHARES, atol=0.01)
        assert file.pages[0].resolution == (4, 4)
    picture = np.asarray(Image.open("out/source_2.png")) / np.iinfo(dtype).max
    np.testing.assert_allclose(picture, SHARES[1], atol=0.015)


def test_a_stack_keeps_its_sizes_and_labels(torchsep):
    stack = np.stack([CUBE[:3], CUBE[:3, ::-1]]).astype("f4")
    sizes = {"axes": "ZCYX", "spacing": 2.5, "unit": "um", "Labels": ["DAPI", "GFP", "RFP"] * 2}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(4, 5), metadata=sizes)
    np.savetxt("A.csv", SPECTRA[:3], delimiter=",", header="a,b,c", comments="")
    torchsep("separate a.tif --mixing A.csv --out out")
    assert report()["channel_names"] == ["DAPI", "GFP", "RFP"]
    with tifffile.TiffFile("out/sources.tif") as file:
        np.testing.assert_allclose(file.asarray()[0], SHARES, atol=1e-4)
        assert file.imagej_metadata.items() >= {"spacing": 2.5, "Labels": [*"abcabc"]}.items()
    for run in ("out", "again"):
        pixels = tifffile.xml2dict(tifffile.tiffcomment(f"{run}/sources.ome.tif"))["OME"]["Image"][
            "Pixels"
        ]
        assert [pixels[f"PhysicalSize{axis}"] for axis in "XYZ"] == [0.25, 0.2, 2.5]
        torchsep("separate out/sources.ome.tif --mixing A.csv --out again --force")


@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize("fault", ["ignored", "bbl", "USGS", "USGS table", "empty cell"])
def test_bands_that_a_library_lacks_are_left_out(torchsep, fault, resampled):
    kept, spectra = slice(1, None) if resampled else slice(None), SPECTRA.astype("f4")
    save_envi("a", CUBE[kept], wavelength=WAVELENGTHS[kept])
    spectra[4, 1] = {"ignored": -1, "bbl": 50, "empty cell": np.nan}.get(fault, -1.23e34)
    fields = {"ignored": {"data_ignore_value": -1}, "bbl": {"bbl": 1 - np.eye(12, dtype=int)[4]}}
    save_library(spectra, **fields.get(fault, {}))
    rows = (",".join(map(str, row)).replace("nan", "") for row in np.c_[WAVELENGTHS, spectra])
    Path("A.csv").write_text("\n".join(["nm,a,b,c", *rows]))
    library = "A.csv" if " " in fault else "A.sli"
    assert "left out 1 channels, for which" in torchsep(
        f"separate a.hdr --mixing {library} --out out"
    )
    np.testing.assert_allclose(bands("out/sources.img"), SHARES, atol=1e-4)
    assert 500 not in report()["wavelengths"]


def test_a_spectrum_from_another_range_goes_rather_than_the_bands(torchsep):
    save_envi("a", CUBE)
    far = np.where(WAVELENGTHS > 600, 0.5, -1.23e34)
    save_library(np.c_[far, SPECTRA], spectra_names=["far", *"abc"])
    assert "left out far" in torchsep("separate a.hdr --mixing A.sli --out out")
    np.testing.assert_allclose(bands("out/sources.img"), SHARES, atol=1e-4)


def test_a_file_for_each_band_with_holes_of_its_own(torchsep):
    for index, band in enumerate(CUBE[:4].copy()):
        band[0, index] = -1
        save_geotiff(f"b{index}.tif", band[None], nodata=-1)
    with rasterio.open("b3.tif", "r+") as file:
        file.transform = rasterio.Affine.scale(2)
    np.save("A.npy", SPECTRA[:4])
    line = "separate b0.tif b1.tif b2.tif b3.tif --columns b2,b0,2 --mixing A.npy --out out"
    assert "b3.tif lies elsewhere" in torchsep(line)
    expected = SHARES.copy()
    expected[:, 0, :3] = np.nan
    np.testing.assert_allclose(bands("out/sources.tif"), expected, atol=1e-4)


def test_a_small_matrix_with_an_empty_cell_is_refused(torchsep):
    np.save("x.npy", SHARES.reshape(3, -1))
    Path("A.csv").write_text("a,b\n1,0.5\n0.25,\n0.5,1\n")
    torchsep("separate x.npy --mixing A.csv --out out", error="lacks values for channel 2")


def test_the_units_of_a_cube_and_of_its_library_are_applied(torchsep):
    gains, offsets = np.linspace(1, 2, 12) / 1e4, np.linspace(-0.1, 0.1, 12)
    stored = np.rint(((CUBE.T - offsets) / gains).T).astype("i2")
    save_envi("a", stored, data_gain_values=gains, data_offset_values=offsets)
    save_library(1e4 * SPECTRA, reflectance_scale_factor=1e4, header_offset=16)
    Path("A.sli").write_bytes(bytes(16) + Path("A.sli").read_bytes())
    torchsep("separate a.hdr --mixing A.hdr --mixing-columns c,1,b --out out")
    np.testing.assert_allclose(bands("out/sources.img"), SHARES[[2, 0, 1]], atol=1e-3)


def test_gdal_finds_the_coordinate_system_of_an_envi_output(torchsep):
    place = PLACE | {"crs": "EPSG:3035"}
    with rasterio.open("a.img", "w", "ENVI", 10, 8, 12, dtype="float32", **place) as file:
        file.write(CUBE)
    np.save("A.npy", SPECTRA)
    torchsep("separate a.img --mixing A.npy --out out")
    with rasterio.open("a.img") as old, rasterio.open("out/sources.img") as new:
        assert (new.crs.to_wkt(), new.transform) == (old.crs.to_wkt(), place["transform"])


@pytest.mark.parametrize("names", [None, [f"Band {i}" for i in range(12)]])
def test_wavelengths_label_the_mixing_matrix_which_reads_back(torchsep, names):
    save_envi("a", CUBE, wavelength=WAVELENGTHS / 1000, band_names=names)
    np.save("A.npy", SPECTRA)
    order = [9, 2, 7, 1, 12, 5]
    torchsep(f"separate a.hdr --mixing A.npy --columns {','.join(map(str, order))} --out first")
    table = np.loadtxt("first/mixing.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table, np.c_[WAVELENGTHS / 1000, SPECTRA][np.array(order) - 1])
    torchsep("separate a.hdr --mixing first/mixing.csv --columns 1,2,5,7,9,12 --out out")
    np.testing.assert_allclose(bands("out/sources.img"), SHARES, atol=1e-5)


def test_spectra_in_rows_are_unmixed_by_their_wavelengths(torchsep):
    header = "," + ",".join(map(str, WAVELENGTHS))
    rows = np.c_[np.arange(10), CUBE[:, 0].T]
    np.savetxt("a.csv", rows, delimiter=",", header=header, comments="")
    finer = np.arange(375, 705, 5)
    library = np.c_[finer, np.transpose([np.interp(finer, WAVELENGTHS, s) for s in SPECTRA.T])]
    np.savetxt("A.csv", library, delimiter=",")
    for matrix, folder in (("A.csv", "first"), ("first/mixing.csv", "out")):
        torchsep(f"separate a.csv --mixing {matrix} --out {folder}")
        shares = np.loadtxt(f"{folder}/sources.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(shares.T, SHARES[:, 0], atol=1e-9)
        table = np.loadtxt(f"{folder}/mixing.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(table, np.c_[WAVELENGTHS, SPECTRA])


@pytest.mark.parametrize(
    "form", ["no byte order", "cp1252", "upper case", "suffix", "twin", "gzip", "link", "annex"]
)
def test_envi_as_programs_write_it(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = {
        "no byte order": {"byte_order": None, "interleave": None},
        "cp1252": {"encoding": "cp1252"},
        "upper case": {"suffix": ".Img", "interleave": "Bsq"},
        "suffix": {"suffix": ".cube"},
        "twin": {"suffix": ".raw"},
        "gzip": {"file_compression": 1},
    }.get(form, {})
    save_envi("a", CUBE, band_names=[f"{w} µm" for w in WAVELENGTHS], **fields)
    given = ["a.hdr", "a" + fields.get("suffix", ".img")]
    if form == "upper case":
        given[0] = Path("a.hdr").rename("A.HDR")
    elif form == "twin":
        (0 * CUBE).tofile("a.img")
        del given[0]
    elif form == "gzip":
        Path("a.img").write_bytes(gzip.compress(CUBE.tobytes()))
    elif form in ("link", "annex"):
        Path("links").mkdir()
        for index, name in enumerate(given):
            target = Path(name).rename(f"object{index}") if form == "annex" else Path(name)
            given[index] = Path("links", name if form == "annex" else f"{index}{name}")
            given[index].symlink_to(target.absolute())
    for path in given:
        x, notes = read_noting(path)
        np.testing.assert_allclose(x, CUBE)
        assert "400.0 µm" in notes


def save_hdf5(path, cube):
    with h5py.File(path, "w") as file:
        file["scene/cube"] = cube.T if path.suffix == ".mat" else cube
        if path.suffix == ".mat":
            file.move("scene/cube", "cube")


SAVERS = {
    "a.img": lambda path, cube: save_envi(str(path.with_suffix("")), cube),
    "geo.tif": lambda path, cube: save_geotiff(path, cube, compress="deflate"),
    "plain.tif": tifffile.imwrite,
    "packed.tif": lambda path, cube: tifffile.imwrite(path, cube, compression="zlib"),
    "a.npy": np.save,
    "a.h5": save_hdf5,
    "a.mat": save_hdf5,
    "a.nii": lambda path, x: nibabel.Nifti1Image(np.moveaxis(x, 0, -1)[None], None).to_filename(
        path
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_few_bands_of_a_cube_over_the_limit_are_read_in_their_order(name, tmp_path, monkeypatch):
    SAVERS[name](tmp_path / name, CUBE)
    monkeypatch.setattr(common, "MOST_VALUES", 300)
    axis = "3" if name == "a.nii" else "0"
    with pytest.raises(ValueError, match=r"above the limit.*--columns"):
        read(tmp_path / name, channel_axis=axis)
    x = read(tmp_path / name, columns=["9", "2", "5"], channel_axis=axis)
    np.testing.assert_allclose(x.squeeze(), CUBE[[8, 1, 4]], rtol=1e-6)


@pytest.mark.parametrize("name", SAVERS)
def test_a_truncated_cube_is_called_so(name, tmp_path):
    SAVERS[name](path := tmp_path / name, CUBE)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    try:
        said = read_noting(path, channel_axis="0")[1]
    except ValueError as error:
        said = str(error)
    assert "truncated" in said.replace(str(tmp_path), "")


def test_a_huge_library_is_refused_from_its_header(torchsep):
    save_envi("a", CUBE)
    save_library(SPECTRA, lines=10**11, spectra_names=None)
    torchsep("separate a.hdr --mixing A.sli --out out", error="above the limit")
    save_library(SPECTRA, samples=10**11)
    torchsep("separate a.hdr --mixing A.sli --out out", error="above the limit")


@pytest.mark.parametrize("files", [1, 12])
def test_nifti_volumes_give_one_in_their_place(torchsep, files):
    affine, volumes = np.diag([2.0, -3, 4, 1]), np.moveaxis(CUBE.reshape(12, 8, 5, 2), 0, -1)
    parts = [volumes] if files == 1 else [volumes[..., i] for i in range(12)]
    for index, part in enumerate(parts):
        nibabel.Nifti1Image(part, affine, dtype="i2").to_filename(f"{index}.nii.gz")
    np.save("A.npy", SPECTRA)
    torchsep(f"separate {' '.join(f'{i}.nii.gz' for i in range(files))} --mixing A.npy --out out")
    found = nibabel.load("out/sources.nii.gz")
    np.testing.assert_array_equal(found.affine, affine)
    np.testing.assert_allclose(
        found.get_fdata(), np.moveaxis(SHARES.reshape(3, 8, 5, 2), 0, -1), atol=1e-3
    )


def test_a_factorisation_leaves_out_single_values_and_marks_empty_pixels(torchsep):
    cube = CUBE.copy()
    cube[:, 0, 0] = cube[3, 1, 1] = -9999
    with h5py.File("a.h5", "w") as file:
        file["cube"] = cube
        file["cube"].attrs.update({"_FillValue": -9999, "scale_factor": 2})
    torchsep("separate a.h5 --channel-axis 0 --method nmf --sources 3 --out out")
    with h5py.File("out/sources.h5") as file:
        again = np.tensordot(
            np.loadtxt("out/mixing.csv", delimiter=",", skiprows=1), file["sources"], 1
        )
    assert np.isnan(again[:, 0, 0]).all()
    np.testing.assert_allclose(again[:, 1:], 2 * CUBE[:, 1:], atol=0.01)
