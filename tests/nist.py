"""NIST's Statistical Reference Datasets: models, data and certified values from their files."""

import re
from typing import NamedTuple

import numpy as np
import torch

_NUMBER = r"[-+]?[\d.]+(?:[Ee][-+]?\d+)?"


class Reference(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    starts: np.ndarray | None = None
    formula: str = ""

    def residual(self, library=torch):
        """The model as the file states it, less the data, with `library`'s functions."""
        code = compile(self.formula, "model", "eval")
        functions = {name: getattr(library, name) for name in ("exp", "cos", "sin", "arctan", "pi")}

        def residual(params, x, y):
            values = {f"b{i + 1}": params[i] for i in range(len(self.certified))}
            return eval(code, {**functions, **values, "x": x}) - y

        return residual


def _observations(text):
    rows = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
    return rows[:, 1:].squeeze(), rows[:, 0]


def nonlinear(path):
    text = path.read_text()
    table = np.array(re.findall(r"b\d+\s*=" + rf"\s+({_NUMBER})" * 4, text), float)
    formula = re.search(r"^\s*y\s*=(.*?)\+\s*e\s*$", text, re.DOTALL | re.MULTILINE)[1]
    formula = " ".join(formula.split()).replace("[", "(").replace("]", ")")
    return Reference(*_observations(text), table[:, 2], table[:, 3], table[:, :2].T, formula)


def linear(path):
    """Here `x` is the design matrix."""
    text = path.read_text()
    table = np.array(re.findall(rf"^\s*B(\d+)\s+({_NUMBER})\s+({_NUMBER})", text, re.M), float)
    x, y = _observations(text)
    design = x[:, None] ** table[:, 0] if x.ndim == 1 else np.c_[np.ones(len(x)), x]
    return Reference(design, y, table[:, 1], table[:, 2])


def digits(estimate, certified):
    """The correct significant digits of the worst entry."""
    error = np.abs(np.asarray(estimate) - certified) / np.abs(certified)
    return float(-np.log10(np.nan_to_num(error, nan=1).max() + 1e-15))
