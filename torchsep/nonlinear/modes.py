"""Inference mode, under which an older `torch.func` fails or gives Jacobians of zero."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

_FUNC_WORKS = torch.__version__ >= "2.13"


def must_leave_inference() -> bool:
    return not _FUNC_WORKS and torch.is_inference_mode_enabled()


def ordinary(part: Any) -> Any:
    """Outside inference mode, a tensor from inside it cannot be saved for a backward pass."""
    return part.clone() if isinstance(part, Tensor) and part.is_inference() else part


@contextmanager
def without_gradients(inference: bool) -> Iterator[None]:
    """With `inference`, in that mode if torch allows. It takes a fifth off each small operation."""
    inference = _FUNC_WORKS and (inference or torch.is_inference_mode_enabled())
    with torch.inference_mode(inference), torch.no_grad():
        yield
