"""What MNE passes over in EDF, BDF and GDF: each channel's own rate, and the pauses of EDF+D."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.io.common import Choices, start_of

SUFFIXES = (".edf", ".bdf", ".gdf", ".rec")
# An entry of the annotation channel: its onset, perhaps a duration, and texts.
_ENTRY = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d*\.?\d*))?\x14([^\x00]*)\x00")


def open_raw(mne: Any, path: Path, choices: Choices, event_name: re.Pattern[str]) -> Any:
    """With the channels of such a name as events, which MNE then neither scales nor smooths."""
    start = start_of(path, 3)
    kind = "gdf" if start == b"GDF" else "bdf" if start[:1] == b"\xff" else "edf"
    reader = getattr(mne.io, f"read_raw_{kind}")

    def opened(**options: Any) -> Any:
        if path.suffix.lower() == f".{kind}":
            return reader(path, **options)
        with path.open("rb") as file:  # MNE goes by the suffix, unless it is given a file
            return reader(file, preload=True, **options)

    # Latin-1 reads any bytes, whereas the standard's UTF-8 fails on the files that break it.
    text = {} if kind == "gdf" else {"encoding": choices.encoding or "latin1"}
    raw = opened(**text)
    events = [name for name in raw.ch_names if event_name.search(name)]
    if events and len(events) < len(raw.ch_names):
        raw = opened(stim_channel=events, **text)
    if not choices.encoding and kind != "gdf":
        texts = set(raw.annotations.description)
        raw.annotations.rename({each: _decoded(each.encode("latin1")) for each in texts})
    return raw


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def rates(raw: Any) -> list[float]:
    header = raw._raw_extras[0]
    seconds = header["record_length"][0] / header["record_length"][1]
    return [float(count / seconds) for count in header["n_samps"][header["sel"]]]


def close_pauses(mne: Any, path: Path, raw: Any, notes: list[str]) -> np.ndarray | None:
    """MNE joins the records, but leaves the annotations at the clock's times. This moves them.

    Returns:
        The time of every sample by the clock, if there are pauses.
    """
    header, rate = raw._raw_extras[0], raw.info["sfreq"]
    if start_of(path, 197)[192:] not in (b"EDF+D", b"BDF+D") or not len(header["tal_idx"]):
        return None
    edges = np.r_[0, np.cumsum(header["n_samps"])] * header["dtype_byte"]
    records = np.memmap(
        path, np.uint8, "r", header["data_offset"], (header["n_records"], edges[-1])
    )
    texts = np.hstack([records[:, edges[at] : edges[at + 1]] for at in header["tal_idx"]])
    entries = [_ENTRY.findall(record.tobytes()) for record in texts]
    seconds, starts = header["record_length"][0], list[float]()
    for own in entries:  # a record's first entry says when it starts
        starts.append(float(own[0][0]) if own else starts[-1] + seconds if starts else 0)
    clock, joined = np.array(starts) - starts[0], seconds * np.arange(len(starts))
    pauses = np.diff(clock) - seconds
    if not len(after := 1 + np.flatnonzero(abs(pauses) > 0.5 / rate)):
        return None

    def moved(time: float) -> float:
        record = max(int(np.searchsorted(clock, time + 1e-9)) - 1, 0)
        return joined[record] + min(time - clock[record], seconds)

    marks = [(joined[at], 0.0, f"{kind} boundary") for at in after for kind in ("BAD", "EDGE")]
    for onset, duration, words in (entry for own in entries for entry in own):
        start = float(onset) - starts[0]
        span = moved(start), moved(start + float(duration or 0)) - moved(start)
        marks += [(*span, _decoded(text)) for text in words.split(b"\x14") if text]
    raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)))
    notes.append(
        f"{path}: the recording has a gap in {len(after)} places, first a pause of "
        f"{pauses[after[0] - 1]:g} s at {joined[after[0]]:g} s; the annotations moved "
        "up with their samples"
    )
    return (clock[:, None] + np.arange(raw.n_times // len(clock)) / rate).ravel()
