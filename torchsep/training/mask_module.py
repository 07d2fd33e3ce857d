"""The LightningModule that trains a speech mask."""

from typing import Any, Literal, Self

from lightning import LightningModule
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.io.registry import describe
from torchsep.priors.speech_mask import SpeechMask
from torchsep.signals.transforms import STFT
from torchsep.training.batches import SpeechBatch
from torchsep.training.module import FORMAT_KEY, FORMAT_VERSION
from torchsep.training.optimiser import along_cosine, make_optimiser

# An error this far below the recording is as good as none, so that easy items do not count most.
_LEAST_ERROR = 1e-3


class MaskModule(LightningModule):
    """Train a `priors.SpeechMask`, which is `net`, on `NoisySpeechData`.

    The loss is the error of the masked spectrogram in dB. The bins are weighted half way to equal
    loudness, since the weak high ones matter to a listener too.

    Args:
        network: The name of its class. A config that has this key trains this module.
        options: The network's constructor arguments.
        learning_rate: Adam's first step size.
        matrix_learning_rate: As for `UnrolledModule`.
    """

    def __init__(
        self,
        network: Literal["SpeechMask"] = "SpeechMask",
        options: dict[str, Any] | None = None,
        *,
        learning_rate: float = 0.003,
        matrix_learning_rate: float | None = 0.02,
    ) -> None:
        super().__init__()
        checks.choice("network", network, ("SpeechMask",))
        self.net = SpeechMask(**(options or {}))
        self.learning_rate = checks.number("learning_rate", learning_rate, above=0)
        self.matrix_learning_rate = checks.optional_number(
            "matrix_learning_rate", matrix_learning_rate, above=0
        )
        rates = {name: getattr(self, name) for name in ("learning_rate", "matrix_learning_rate")}
        # The checked values are plain ones, which load with weights_only=True.
        self.save_hyperparameters({"network": network, "options": describe(self.net)[1]} | rates)

    @classmethod
    def from_network(cls, net: SpeechMask, **training: Any) -> Self:
        """A module that trains `net` in place, from its present weights."""
        if not isinstance(net, SpeechMask):
            raise TypeError(f"net must be a priors.SpeechMask, not {type(net).__name__}")
        module = cls(options=describe(net)[1], **training)
        module.net = net
        return module

    def training_step(self, batch: SpeechBatch, index: int) -> Tensor:
        return self._logged_loss(batch, "loss")

    def validation_step(self, batch: SpeechBatch, index: int) -> None:
        self._logged_loss(batch, "val_loss")

    def test_step(self, batch: SpeechBatch, index: int) -> None:
        self._logged_loss(batch, "test_loss")

    def _logged_loss(self, batch: SpeechBatch, name: str) -> Tensor:
        if not isinstance(batch, SpeechBatch):
            raise TypeError(f"a mask trains on NoisySpeechData, not on a {type(batch).__name__}")
        noisy, speech = map(STFT(batch.frame).analyse, (batch.noisy, batch.speech))
        power = safe.squared(noisy)
        spectrum = power.mean(2, keepdim=True)
        weights = (spectrum + 1e-4 * spectrum.mean(1, keepdim=True)).rsqrt()
        # The square of mask * noisy - speech, expanded so that the gradient is all real.
        mask, shared = self.net(power), (noisy * speech.conj()).real
        errors = mask * (mask * power - 2 * shared) + safe.squared(speech)
        relative = (weights * errors).sum((1, 2)) / (weights * power).sum((1, 2))
        loss = 10 * (relative + _LEAST_ERROR).log10().mean()
        self.log(name, loss, prog_bar=True, batch_size=len(power), sync_dist=not self.training)
        return loss

    def configure_optimizers(self) -> Any:
        optimiser = make_optimiser(self.net, self.learning_rate, self.matrix_learning_rate)
        return along_cosine(optimiser, self.trainer.estimated_stepping_batches)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = FORMAT_VERSION
