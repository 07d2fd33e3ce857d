"""`torchsep fit`, `validate` and `test`, on LightningCLI."""

import json
import logging
import warnings
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from torchsep.cli import say
from torchsep.io.common import optional
from torchsep.io.configs import read_config
from torchsep.io.shipped import load_named
from torchsep.io.weights import save
from torchsep.priors.speech_mask import SpeechMask
from torchsep.training import AtomicCheckpointIO, MaskModule, UnrolledModule
from torchsep.training.checkpoints import read_checkpoint
from torchsep.training.data.drawn import DrawnData

_TRAINING_SETTINGS = (
    "loss",
    "average",
    "learning_rate",
    "grow_every",
    "truncate",
    "regret",
    "matrix_learning_rate",
)


def run(command: str, arguments: list[str]) -> None:
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", module="lightning|jsonargparse", category=FutureWarning)
    warnings.filterwarnings(
        "ignore",
        message=".*(args parameter is intended|exists and is not empty|dirpath has changed)",
    )
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_not_an_advert)
    read, sections = _with_configs_read(arguments)
    _Training(
        {flag.split("=")[0].split(".")[1] for flag in arguments if flag.startswith("--model.")},
        MaskModule if any("network" in model for model in sections) else UnrolledModule,
        DrawnData,
        subclass_mode_data=True,
        args=[command, *read],
        seed_everything_default=0,
        trainer_defaults={
            "default_root_dir": "runs",
            "max_epochs": 10,
            "gradient_clip_val": 1.0,
            "log_every_n_steps": 10,
            "num_sanity_val_steps": 0,
            "enable_model_summary": False,
        },
        parser_class=_Parser,
        parser_kwargs={"prog": "torchsep"},
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )


def _is_not_an_advert(record: logging.LogRecord) -> bool:
    return "Tip:" not in record.getMessage()


def _with_configs_read(arguments: list[str]) -> tuple[list[str], list[Any]]:
    """With each config's content in place of its name, and the configs' sections for the model."""
    parts = [p for a in arguments for p in (a.split("=", 1) if a.startswith("--config=") else [a])]
    places = [place for place, flag in enumerate(parts[:-1], 1) if flag in ("--config", "-c")]
    configs = [read_config(parts[place]) for place in places]
    for place, config in zip(places, configs, strict=True):
        parts[place] = json.dumps(config, default=str)
    return parts, [model for config in configs if isinstance(model := config.get("model"), dict)]


def _newest_checkpoint(root: Path, callbacks: Any) -> str | None:
    """Our own, or else one that a callback of the user's wrote."""
    found = list(root.glob("version_*/last.ckpt"))
    if not found:
        listed = callbacks if isinstance(callbacks, list) else [callbacks] if callbacks else []
        folders = [root, *filter(None, (c.get("init_args", {}).get("dirpath") for c in listed))]
        found = [path for folder in folders for path in Path(folder).rglob("*.ckpt")]
    return str(max(found, key=lambda path: path.stat().st_mtime_ns)) if found else None


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> Any:
        raise ValueError(message)


class _LastEpoch(ModelCheckpoint):
    """Its own name keeps its state apart from that of a user's `ModelCheckpoint`."""


class _Training(LightningCLI):
    def __init__(self, flagged: set[str], *args: Any, **kwargs: Any) -> None:
        """`flagged` names the model's settings that the command line itself gives."""
        self._flagged = flagged
        super().__init__(*args, **kwargs)

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        # Without weights_only among the options, nobody can ask for a pickle to be run.
        inherited = LightningCLI.subcommands()
        return {name: inherited[name] | {"weights_only"} for name in ("fit", "validate", "test")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--weights",
            type=str | None,
            help="A pretrained name or a weights file, whose solver replaces the model's.",
        )
        parser.add_argument(
            "--tensorboard", type=bool, default=False, help="Log to TensorBoard too."
        )

    @property
    def _settings(self) -> Any:
        return self.config[self.config["subcommand"]]

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        self._adopt_checkpoint()
        # Lightning would now overwrite the model's settings from the checkpoint, if it saw one.
        self._checkpoint, self._settings.ckpt_path = self._settings.ckpt_path, None

    def before_instantiate_classes(self) -> None:
        self._settings.ckpt_path = self._checkpoint

    def _adopt_checkpoint(self) -> None:
        """Find `last`, and take the model from the checkpoint, which must be one of ours."""
        settings = self._settings
        root = settings.trainer.default_root_dir or "runs"
        if settings.ckpt_path == "last":
            settings.ckpt_path = _newest_checkpoint(Path(root), settings.trainer.callbacks)
            if settings.ckpt_path is None and self.config["subcommand"] != "fit":
                raise FileNotFoundError(f"there is no checkpoint in {root}")
            if settings.ckpt_path is None:
                say(f"note: there is no checkpoint in {root} to resume, so training starts afresh")
        if not settings.ckpt_path:
            return
        if settings.weights:
            raise ValueError("give --weights or --ckpt_path, not both")
        stored: dict[str, Any] = {"matrix_learning_rate": None, "truncate": 0, "regret": 0.0}
        stored |= read_checkpoint(settings.ckpt_path)["hyper_parameters"]
        for name, value in stored.items():
            if name not in settings.model or (given := settings.model[name]) == value:
                continue
            # Muon's state is of another kind than Adam's, so it cannot be turned on or off.
            if name in self._flagged & set(_TRAINING_SETTINGS) and None not in (given, value):
                say(f"note: model.{name} changes from {value} to {given}")
                continue
            if given or name in self._flagged:
                hint = f"; --model.{name} changes it" * (name in _TRAINING_SETTINGS[:-1])
                say(f"note: model.{name} stays the checkpoint's {value}, not {given}{hint}")
            settings.model[name] = value

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            # The parser wraps a constructor's error in a page about the types that it tried.
            cause: BaseException = error
            while inner := cause.__cause__:
                cause = inner
                if "Union subtypes" not in str(cause) and "Parser key" not in str(cause):
                    raise cause from None
            raise

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config_init[self.config["subcommand"]].trainer
        root = given.default_root_dir or "runs"
        csv = CSVLogger(root, name="")
        if given.logger in (None, True):
            kwargs["logger"] = [csv]
            if self._settings.tensorboard:
                optional("tensorboard", "tensorboard", "--tensorboard")
                kwargs["logger"].append(TensorBoardLogger(root, name="", version=csv.version))
        callbacks, plugins = (
            list(value) if isinstance(value, list) else [value] if value else []
            for value in (given.callbacks, given.plugins)
        )
        if given.enable_checkpointing is not False:
            kind = (
                _LastEpoch
                if any(isinstance(c, ModelCheckpoint) for c in callbacks)
                else ModelCheckpoint
            )
            callbacks.append(
                kind(
                    csv.log_dir, "last", enable_version_counter=False, save_on_train_epoch_end=True
                )
            )
        if not any(hasattr(plugin, "save_checkpoint") for plugin in plugins):
            plugins.append(AtomicCheckpointIO())
        self._folder = Path(csv.log_dir)
        self.save_config_kwargs = {"overwrite": True}
        if given.logger is False:
            self.save_config_callback = None  # it would write outside the run's own folder
        return super().instantiate_trainer(**kwargs, callbacks=callbacks, plugins=plugins)

    def after_instantiate_classes(self) -> None:
        if name := self._settings.weights:
            kept = {k: getattr(self.model, k) for k in _TRAINING_SETTINGS if hasattr(self.model, k)}
            if isinstance(self.model, MaskModule):
                self.model = MaskModule.from_network(load_named(name, SpeechMask), **kept)
            else:
                self.model = UnrolledModule.from_solver(load_named(name), **kept)
        elif self.subcommand != "fit" and not self._checkpoint:
            say("note: without --weights or --ckpt_path, this evaluates the untrained solver")

    def fit(self, **kwargs: Any) -> None:
        self.trainer.fit(**kwargs, weights_only=True)

    def validate(self, **kwargs: Any) -> None:
        self.trainer.validate(**kwargs, weights_only=True)

    def test(self, **kwargs: Any) -> None:
        self.trainer.test(**kwargs, weights_only=True)

    def after_fit(self) -> None:
        if self.trainer.is_global_zero and not self._settings.trainer.fast_dev_run:
            save(self.model.net, self._folder / "weights.safetensors")
            print(f"Wrote {self._folder / 'weights.safetensors'}")
