"""EDF, BDF, BrainVision, EEGLAB and FIF, through MNE."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.io.common import Choices, check_size, optional, reading
from torchsep.io.dataset import Dataset

_NOT_SIGNALS = {"stim": "stimulus", **dict.fromkeys(("chpi", "syst", "ias", "exci"), "system")}
# EDF gives its channels no types, so MNE knows only two of these names.
_EVENT_NAME = re.compile(r"(?:dig )?d?trig(?:ger)?s?\d*|status|events?|markers?|stim?\W?\d*", re.I)


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    mne = optional("mne", "files", f"reading {path.suffix}")
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        with reading(path, "an EEG recording"):
            recording = _open(mne, path)
        epochs = len(recording) if isinstance(recording, mne.BaseEpochs) else 0
        check_size(path, (epochs or 1, len(recording.ch_names), len(recording.times)))
        with reading(path, "an EEG recording"):
            values = recording.get_data()
    notes.extend(
        f"{path}: {warning.message}"
        for warning in caught
        if warning.category is RuntimeWarning and "naming conventions" not in str(warning.message)
    )
    if epochs:
        values = np.concatenate(list(values), 1)
        notes.append(f"{path}: its {epochs} epochs were joined end to end")
    else:
        breaks = sum(
            bool(re.search("boundary|BAD_ACQ_SKIP", text))
            for text in recording.annotations.description
        )
        notes.extend([f"{path}: the recording has a gap in {breaks} places"] * (breaks > 0))

    names, bad = recording.ch_names, {}
    for index, (name, kind) in enumerate(zip(names, recording.get_channel_types(), strict=True)):
        if kind in _NOT_SIGNALS or _EVENT_NAME.fullmatch(name):
            bad[index] = f"as a {_NOT_SIGNALS.get(kind, 'stimulus')} channel"
        elif name in recording.info["bads"]:
            bad[index] = "as marked bad"
    marks = 0 if epochs else len(recording.annotations)
    return Dataset(
        "recording",
        values,
        "CT",
        tuple(names),
        bad=tuple(bad.items()),
        left_out=(f"{marks} annotations, which the sources keep",) * (marks > 0),
        rate=recording.info["sfreq"],
        origin=None if epochs else recording,
    )


def _open(mne: Any, path: Path) -> Any:
    suffix = path.suffix.lower()
    try:
        return mne.io.read_raw(path)
    except (TypeError, ValueError) as error:
        # These two formats may hold epochs instead.
        read_epochs = {".set": mne.read_epochs_eeglab, ".fif": mne.read_epochs}.get(suffix)
        if read_epochs is None:
            raise
        try:
            return read_epochs(path)
        except Exception:
            raise error from None


def write(folder: Path, sources: np.ndarray, names: Sequence[str], source: Dataset) -> None:
    mne = optional("mne", "files", "writing FIF")
    with mne.use_log_level("error"):
        first = 0 if source.origin is None else source.origin.first_samp
        raw = mne.io.RawArray(sources, mne.create_info(list(names), source.rate, "misc"), first)
        if source.origin is not None:
            raw.set_meas_date(source.origin.info["meas_date"])
            marks = source.origin.annotations
            # Without a date, MNE counts new annotations from the first sample, and not from zero.
            shift = 0 if marks.orig_time else source.origin.first_time
            raw.set_annotations(
                mne.Annotations(
                    marks.onset - shift, marks.duration, marks.description, marks.orig_time
                )
            )
        raw.save(folder / "sources_raw.fif")
