"""Measures of recovery and separation, as functions and as torchmetrics `Metric`s."""

from torchsep.metrics.functions import (
    amari_distance,
    interference_ratio,
    nmse,
    si_sdr,
    snr,
    support_f1,
)
from torchsep.metrics.modules import (
    NMSE,
    SISDR,
    SNR,
    AmariDistance,
    InterferenceRatio,
    SupportF1,
)

__all__ = [
    "NMSE",
    "SISDR",
    "SNR",
    "AmariDistance",
    "InterferenceRatio",
    "SupportF1",
    "amari_distance",
    "interference_ratio",
    "nmse",
    "si_sdr",
    "snr",
    "support_f1",
]
