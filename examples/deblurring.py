"""Undo a camera's shake in a colour photograph. The noise level is estimated."""

import numpy as np
from scipy import signal
from skimage import data, io

import torchsep as ts

scene, psf = data.astronaut()[:266, 128:394] / 255, np.eye(11) / 11
image, before = scene[5:-5, 5:-5], signal.fftconvolve(scene, psf[..., None], "valid")
before += np.random.normal(0, 0.01, before.shape)
found = ts.restore(before.astype("float32"), psf=psf)
io.imsave("deblurring.png", (255 * np.hstack([before, found]).clip(0, 1)).astype("uint8"))
