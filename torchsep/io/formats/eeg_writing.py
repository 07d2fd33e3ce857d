"""Writing the sources of a recording through MNE: as FIF, and in the format that they came in."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.io.common import optional
from torchsep.io.dataset import Dataset

_EXPORTS = {".edf": ".edf", ".rec": ".edf", ".bdf": ".bdf", ".vhdr": ".vhdr", ".set": ".set"}
_LONGEST_EDF_NAME = 16


def write(
    folder: Path, sources: np.ndarray, names: Sequence[str], source: Dataset, notes: list[str]
) -> None:
    mne, (recording, suffix, triggers) = optional("mne", "files", "writing FIF"), source.origin
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        info = mne.create_info(list(names), source.rate, "misc")
        info.set_meas_date(recording.info["meas_date"])
        if isinstance(recording, mne.BaseEpochs):
            mne.io.RawArray(sources, info).save(folder / "sources_raw.fif")
            result = _epochs(mne, sources, info, recording)
            result.save(folder / "sources-epo.fif")
        else:
            _raw(mne, sources, info, recording, recording.first_samp).save(
                folder / "sources_raw.fif"
            )
            if len(events := _events(mne, recording, triggers)):
                mne.write_events(folder / "sources-eve.fif", events)
            # The other formats hold no NaN, and take events as annotations.
            result = _raw(mne, sources, info, recording, 0)
            result[:] = np.nan_to_num(sources)
            seconds = (events[:, 0] - recording.first_samp) / source.rate
            result.annotations.append(seconds, 0 * seconds, [str(code) for code in events[:, 2]])
        if suffix in _EXPORTS:
            _export(folder, result, _EXPORTS[suffix], notes)


def _raw(mne: Any, sources: np.ndarray, info: Any, like: Any, first: int) -> Any:
    """With the annotations of `like`, and one more over each stretch without data."""
    raw, marks = mne.io.RawArray(sources, info, first, copy="both"), like.annotations
    edges = np.flatnonzero(np.diff(np.isnan(sources).any(0), prepend=0, append=0)) / info["sfreq"]
    # Without a date of their own, new annotations count from the first sample.
    onsets = [*(marks.onset - like.first_time), *edges[::2]]
    durations = [*marks.duration, *(edges[1::2] - edges[::2])]
    texts = [*marks.description, *["BAD_no_data"] * (len(edges) // 2)]
    return raw.set_annotations(mne.Annotations(onsets, durations, texts))


def _epochs(mne: Any, sources: np.ndarray, info: Any, like: Any) -> Any:
    parts = sources.reshape(len(sources), len(like), -1).swapaxes(0, 1)
    return mne.EpochsArray(
        parts,
        info,
        like.events,
        like.tmin,
        like.event_id,
        metadata=like.metadata,
        on_missing="ignore",
    )


def _events(mne: Any, raw: Any, triggers: list[str]) -> np.ndarray:
    # A Neuromag has a channel for each bit, beside one for their sum.
    summed = [name for name in ("STI101", "STI 014") if name in triggers][:1]
    found = [mne.find_events(raw, name, shortest_event=1) for name in summed or triggers]
    return np.unique(np.concatenate([np.empty((0, 3), int), *found]), axis=0)


def _export(folder: Path, result: Any, suffix: str, notes: list[str]) -> None:
    """It only adds to the FIF, so a failure, such as of a missing package, is just a note."""
    options = {}
    if suffix in (".edf", ".bdf"):
        options = {"physical_range": "channelwise"}
        if any(len(name) > _LONGEST_EDF_NAME or not name.isascii() for name in result.ch_names):
            result.rename_channels({n: f"source_{i}" for i, n in enumerate(result.ch_names, 1)})
        # EDF states a range in eight characters, so small values go in as microvolts.
        if np.abs(result.get_data()).max() < 1e-2:
            result.set_channel_types(dict.fromkeys(result.ch_names, "eeg"), on_unit_change="ignore")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        try:
            result.export(Path(scratch) / f"sources{suffix}", **options)
        except (ImportError, RuntimeError, ValueError, OverflowError) as error:
            notes.append(f"could not write sources{suffix} beside the FIF: {error}")
            return
        for path in Path(scratch).iterdir():
            path.rename(folder / path.name)
