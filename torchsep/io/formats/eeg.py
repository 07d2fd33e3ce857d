"""Reading EEG, MEG and all other recordings that MNE reads."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from torchsep.io.common import Choices, optional, reading
from torchsep.io.dataset import Axis, Channel, Dataset, Unread
from torchsep.io.formats import edf

_STIMULUS, _SYSTEM = "as a stimulus channel", "as a system channel"
_NOT_SIGNALS = {"stim": _STIMULUS, **dict.fromkeys(("chpi", "syst", "ias", "exci"), _SYSTEM)}
# EDF and others give their channels no types, so these go by their names.
_EVENT_NAME = re.compile(
    r"(?<![a-z])(?:(?:d?trig(?:ger)?|status|event|mark(?:er)?|mkr|stim?|stimulus|ttl|annotation)s?)+"
    r"(?![a-z])",
    re.IGNORECASE,
)
_SYSTEM_NAME = re.compile(
    r"^time$|(?<![a-z])(?:s?clk|clock|counter|time.?stamp|sample.?index|sync|battery|"
    r"interpolated|cq|impedance)(?![a-z])",
    re.IGNORECASE,
)
_FAR_SLOWER = 6
# The annotations by which the formats mark a pause; the number is GDF's.
_GAP = re.compile(r"boundary|BAD_ACQ_SKIP|^New Segment|^32766$")


class Recorded(NamedTuple):
    """MNE's `Raw` or `Epochs`, the suffix of its file, and the names of its event channels."""

    recording: Any
    suffix: str
    triggers: list[str]


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    mne = optional("mne", "files", f"reading {path.suffix}")
    suffix = path.suffix.lower()
    with _noting(mne, path, notes):
        recording = (
            edf.open_raw(mne, path, choices, _EVENT_NAME)
            if suffix in edf.SUFFIXES
            else _open(mne, path)
        )
        times = edf.close_pauses(mne, path, recording, notes) if suffix in edf.SUFFIXES else None
    if times is not None:  # what MNE said of annotations beyond the end holds no longer
        notes[:] = [
            note for note in notes if not re.search("(Omitted|Limited) .* annotation", note)
        ]
    epochs = len(recording) if isinstance(recording, mne.BaseEpochs) else 0
    rate = recording.info["sfreq"]
    channels = _channels(recording, edf.rates(recording) if suffix in edf.SUFFIXES else None)

    def load(index: tuple[Any, ...]) -> np.ndarray:
        with _noting(mne, path, notes):
            values = recording.get_data(picks=index[0] if index else list(range(len(channels))))
        return np.concatenate(list(values), 1) if epochs else values

    triggers = [channel.name for channel in channels if channel.bad == _STIMULUS]
    data = Dataset(
        "recording",
        Unread((len(channels), (epochs or 1) * len(recording.times)), load, (0,)),
        "CT",
        channels,
        along=None if times is None else Axis("time", times),
        rate=rate,
        origin=Recorded(recording, suffix, triggers),
    )
    if epochs:
        notes.append(f"{path}: its {epochs} epochs were joined end to end")
        return data
    marks = recording.annotations
    starts = np.rint((marks.onset - recording.first_time) * rate).astype(int)
    gaps = {
        at
        for at, text in zip(starts, marks.description, strict=True)
        if at > 1 and _GAP.search(text)
    }
    if gaps and times is None:
        notes.append(
            f"{path}: the recording has a gap in {len(gaps)} places, from {min(gaps) / rate:g} s"
        )
    rejected = np.zeros(recording.n_times, bool)
    for start, seconds, text in zip(starts, marks.duration, marks.description, strict=True):
        # BrainVision puts the kind of a marker before its text.
        if re.match(r"(?:Comment/)?bad", text, re.IGNORECASE) and "boundary" not in text:
            rejected[max(start, 0) : max(start + round(seconds * rate), 0)] = True
    if rejected.all():
        notes.append(f"{path}: all of it is annotated as bad, so all of it was used")
    return data._replace(
        rejected=rejected if 0 < rejected.sum() < len(rejected) else None,
        left_out=(f"{len(marks)} annotations, which the sources keep",) * (len(marks) > 0),
    )


@contextmanager
def _noting(mne: Any, path: Path, notes: list[str]) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        with reading(path, "an EEG recording"):
            yield
    said = (str(each.message) for each in caught if each.category is RuntimeWarning)
    new = dict.fromkeys(f"{path}: {text}" for text in said if "naming conventions" not in text)
    notes.extend(note for note in new if note not in notes)


def _open(mne: Any, path: Path) -> Any:
    name = path.name.lower().removesuffix(".gz")
    if name.endswith(".mat"):
        (variable,) = (key for key, _, kind in scipy.io.whosmat(path) if kind == "struct")
        readers = [
            lambda path: mne.io.read_raw_fieldtrip(path, None, variable),
            lambda path: mne.io.read_epochs_fieldtrip(path, None, variable),
        ]
    elif name.endswith(".fif"):
        readers = [
            mne.io.read_raw_fif,
            lambda path: mne.read_epochs(path, preload=False),
            lambda path: _averages(mne, path),
        ]
    elif name.endswith(".set"):
        readers = [mne.io.read_raw_eeglab, mne.read_epochs_eeglab]
    elif name.endswith(".cnt"):  # MNE would try both kinds, and hide why each failed
        with path.open("rb") as file:
            readers = [
                mne.io.read_raw_ant if file.read(4) in (b"RIFF", b"RF64") else mne.io.read_raw_cnt
            ]
    elif re.search(r"\.ns\d$", name):
        readers = [mne.io.read_raw_nsx]
    else:
        readers = [mne.io.read_raw_egi if name.endswith(".raw") else mne.io.read_raw]
    errors = []
    for reader in readers:
        try:
            return reader(path)
        except (MemoryError, OSError):
            raise
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _averages(mne: Any, path: Path) -> Any:
    """The conditions of a file of evoked responses, as epochs."""
    averages = mne.read_evokeds(path)
    first, codes = averages[0], np.arange(len(averages))
    events = np.c_[codes * len(first.times), 0 * codes, codes + 1]
    names = {each.comment: code for code, each in enumerate(averages, 1)}
    names = names if len(names) == len(averages) else {}
    data = np.stack([each.data for each in averages])
    return mne.EpochsArray(data, first.info, events, first.times[0], names or None)


def _channels(recording: Any, rates: list[float] | None) -> tuple[Channel, ...]:
    kinds, info, channels = recording.get_channel_types(), recording.info, []
    of_meg, units = not {"mag", "grad"}.isdisjoint(kinds), getattr(recording, "_orig_units", {})
    for name, kind, details in zip(recording.ch_names, kinds, info["chs"], strict=True):
        bad = _NOT_SIGNALS.get(kind, _STIMULUS * bool(_EVENT_NAME.search(name)))
        # Beside an MEG's sensors, the others are its clock, head coils and spare inputs.
        suspect = _SYSTEM * bool((of_meg and kind == "misc") or _SYSTEM_NAME.search(name))
        suspect = suspect or "as a reference sensor" * (kind == "ref_meg")
        # MNE calls every channel of an EDF volts, but converts only those that are.
        stated = units.get(name, "V") if rates else "V"
        unit = {107: "V", 112: "T", 201: "T/m"}.get(details["unit"], "") * stated.endswith("V")
        bad = bad or "as marked bad" * (name in info["bads"])
        channels.append(Channel(name, unit, bad=bad, suspect=suspect))
    if rates is None:
        return tuple(channels)

    # The mixtures have the rate of most channels, not counting the far slower ones.
    usable = [rate for c, rate in zip(channels, rates, strict=True) if not (c.bad or c.suspect)]
    fast = [rate for rate in usable if _FAR_SLOWER * rate > max(usable)]
    main = max(fast, key=lambda rate: (fast.count(rate), rate), default=0)
    return tuple(
        channel._replace(
            rate=0 if np.isclose(rate, info["sfreq"]) else rate,
            suspect=channel.suspect or f"as sampled at only {rate:g} Hz" * (rate < main),
        )
        for channel, rate in zip(channels, rates, strict=True)
    )
