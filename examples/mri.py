"""Recover a scan from a quarter of the rows of its spectrum."""

import torch
from skimage import data, io

import torchsep as ts

image = torch.tensor(data.shepp_logan_phantom(), dtype=torch.float32)
rows = (torch.rand(400, 1) < 0.2) | (torch.fft.fftfreq(400).abs() < 0.04)[:, None]
scanner = ts.operators.Fourier(rows, image.shape, real=True)
y = scanner(image) + 0.01 * torch.randn(400, 400, dtype=torch.complex64)
found = ts.restore(y, scanner)
before = scanner.least_squares(y, ridge=1e-3)
io.imsave("mri.png", (255 * torch.cat([before, found], 1).clamp(0, 1)).byte().numpy())
