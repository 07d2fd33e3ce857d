"""Undo a camera's shake in a colour photograph. The noise level is estimated."""

import torch
from skimage import data, io

import torchsep as ts

image = torch.tensor(data.astronaut()[:256, 128:384] / 255).float().permute(2, 0, 1)
shake = ts.operators.Blur(torch.eye(11) / 11, image.shape)
before = shake(image) + 0.01 * torch.randn(image.shape)
with torch.no_grad():
    found = ts.pretrained("image-general")(before, shake)
both = torch.cat([before, found], 2).clamp(0, 1).permute(1, 2, 0)
io.imsave("deblurring.png", (255 * both).byte().numpy())
