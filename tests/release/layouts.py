"""Runs of the commands, and the layout of the files that they write."""

import csv
import json
from pathlib import Path

import numpy as np
import safetensors.torch
import scipy.io
import soundfile
import tifffile
import torch
import yaml
from PIL import Image

from tests.release.interface import printed
from tests.release.problems import Draws
from tests.release.releases import metadata

RUNS = {
    "sound": "sound.wav --plot",
    "sound-known": "sound.wav --mixing panning.csv",
    "sound-room": "sound.wav --room --frame 128",
    "table": "table.csv",
    "table-timed": "table.csv --keep-time",
    "table-known": "table.csv --mixing square.csv --method lstsq",
    "images": "first.png second.png",
    "images-deep": "first.tif second.tif",
    "stack": "stack.ome.tif",
    "array": "array.npy",
    "array-tall": "tall.npy --weights relative-newton-spiky",
    "archive": "archive.npz",
    "matlab": "matlab.mat",
    "cube": "cube.npy --channel-axis 2 --method archetypes --sources 3 --option restarts=2",
    "cube-envi": "cube.hdr --mixing spectra.npy",
    "recording": "eeg_raw.fif",
    "each": "sound.wav table.csv --each",
}
# The package of the `files` extra that a run needs.
NEEDS = {"cube-envi": "spectral", "recording": "mne"}


def write_inputs(run):
    draws = Draws()
    x = (draws.mixed(draws.normal(2, 4096) ** 3)[0][0]).numpy()
    x = 0.9 * x / abs(x).max()
    soundfile.write("sound.wav", x.T, 8000)
    Path("panning.csv").write_text("low,middle,high\n0.97,0.71,0.26\n0.26,0.71,0.97\n")
    Path("square.csv").write_text("near,far\n0.9,0.3\n0.2,0.8\n")
    table = np.c_[np.arange(500) / 100, x.T[:500]]
    np.savetxt("table.csv", table, delimiter=",", header="time,left,right", comments="")
    planes = (x.reshape(2, 64, 64)[..., :48] + 1) / 2
    for name, plane in zip(("first", "second"), planes, strict=True):
        Image.fromarray((255 * plane).astype("uint8")).save(f"{name}.png")
        tifffile.imwrite(f"{name}.tif", (65535 * plane).astype("uint16"))
    tifffile.imwrite("stack.ome.tif", planes.astype("float32"), metadata={"axes": "CYX"})
    np.save("array.npy", x)
    np.save("tall.npy", x.T.astype("float32"))
    np.savez("archive.npz", x=x)
    scipy.io.savemat("matlab.mat", {"x": x})
    cube = draws.pixels(80)[0][0].T.reshape(8, 10, 12).float().numpy()
    np.save("cube.npy", cube)
    np.save("spectra.npy", cube[0, :3].T)
    cube.astype("<f4").tofile("cube.img")
    Path("cube.hdr").write_text(
        "ENVI\nsamples = 10\nlines = 8\nbands = 12\nheader offset = 0\n"
        "data type = 4\ninterleave = bip\nbyte order = 0\n"
    )
    if run == "recording":
        import mne

        info = mne.create_info(["Fz", "Cz"], 250, "eeg")
        mne.io.RawArray(1e-5 * x, info, verbose="error").save("eeg_raw.fif", verbose="error")


def of_array(array):
    return {"shape": list(array.shape), "dtype": str(array.dtype)}


def of_settings(value):
    """The keys at every depth."""
    return {k: of_settings(v) for k, v in value.items()} if isinstance(value, dict) else {}


def of_file(path):
    match path.suffix:
        case ".wav":
            info = soundfile.info(path)
            shape = [info.frames, info.channels]
            return {"shape": shape, "rate": info.samplerate, "encoding": info.subtype}
        case ".png" if path.name != "sources.png":
            return of_array(np.asarray(Image.open(path)))
        case ".tif":
            return of_array(tifffile.imread(path))
        case ".npy":
            return of_array(np.load(path))
        case ".npz":
            with np.load(path) as arrays:
                return {key: of_array(array) for key, array in arrays.items()}
        case ".mat":
            return {k: of_array(v) for k, v in scipy.io.loadmat(path).items() if k[0] != "_"}
        case ".hdr":
            pairs = [
                line.split(" = ", 1) for line in path.read_text().splitlines() if " = " in line
            ]
            return {key: value for key, value in pairs if key != "description"}
        case ".img":
            return {"bytes": path.stat().st_size}
        case ".fif":
            import mne

            raw = mne.io.read_raw_fif(path, verbose="error")
            return {
                "channels": raw.ch_names,
                "samples": int(raw.n_times),
                "rate": raw.info["sfreq"],
            }
        case ".csv":
            header, *rows = csv.reader(path.read_text("utf-8").splitlines())
            if path.name == "metrics.csv":
                return {"columns": {name: {} for name in header}}
            return {"header": header, "rows": len(rows)}
        case ".json":
            report = json.loads(path.read_text("utf-8"))
            # The keys below these follow the solver that was chosen, and how it fared.
            return {k: {} if v is None else {"type": type(v).__name__} for k, v in report.items()}
        case ".yaml":
            config = yaml.safe_load(path.read_text("utf-8"))
            return of_settings(config | {"trainer": None})
        case ".safetensors":
            weights = {k: of_array(v) for k, v in safetensors.torch.load_file(path).items()}
            return {"metadata": of_settings(metadata(path)), "weights": weights}
        case ".ckpt":
            checkpoint = torch.load(path, weights_only=True)
            ours = [key for key in checkpoint if "torchsep" in key]
            kept = ["state_dict", "hyper_parameters", "epoch", "global_step", *ours]
            return of_settings({key: checkpoint[key] for key in kept})
    return {}


def of_folder(folder):
    # TensorBoard is optional, and names its files after the host and the time.
    paths = [p for p in sorted(folder.rglob("*")) if p.is_file() and "tfevents" not in p.name]
    return {path.relative_to(folder).as_posix(): of_file(path) for path in paths}


def separate(run):
    """The layout that a run of `torchsep separate` leaves, from the current folder."""
    write_inputs(run)
    printed("separate", *RUNS[run].split(), "--out", "out")
    return of_folder(Path("out"))


def fit_and_export(config):
    printed("fit", "--config", config)
    printed("export", "runs/version_0/last.ckpt", "--out", "runs/exported.safetensors")
    return of_folder(Path("runs"))


def losses(released, present, place=""):
    """Where `present` lacks or changes something of `released`. It may add keys."""
    if not (isinstance(released, dict) and isinstance(present, dict)):
        return [] if released == present else [f"{place} was {released}, and is {present}"]
    return [
        loss
        for key, value in released.items()
        for loss in (
            losses(value, present[key], f"{place}/{key}")
            if key in present
            else [f"{place}/{key} is gone"]
        )
    ]
