"""The loop, its results and schedules, implicit gradients and input checks."""
