"""Progress bars, which appear only for what takes long."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE_SECONDS = 2.0
_BAR_WIDTH = 12


def counting(label: str, total: int, unit: str) -> tqdm:
    return tqdm(
        desc=label, total=total, unit=unit, unit_scale=True, delay=_PATIENCE_SECONDS, leave=False
    )


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """For work of unknown length: a mark that sweeps along the bar, and the time so far."""
    done = threading.Event()

    def show() -> None:
        layout = f"{{desc}}: |{{bar:{_BAR_WIDTH}}}| {{elapsed}}"
        options = {"delay": _PATIENCE_SECONDS, "leave": False, "miniters": 0}
        with tqdm(desc=label, total=_BAR_WIDTH, bar_format=layout, **options) as bar:  # type: ignore[call-overload]
            while not done.wait(0.25):
                bar.update(1 if bar.n < _BAR_WIDTH else -_BAR_WIDTH)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
