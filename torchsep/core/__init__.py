"""The loop, its results and schedules, implicit gradients and input checks."""

VERSION = "0.1.0"
