"""Training configs, however an editor saved them."""

import re
from pathlib import Path
from typing import Any

import yaml

from torchsep.io.common import existing
from torchsep.io.shipped import shipped
from torchsep.io.text import detect_encoding, open_text

_MOST_BYTES = 2**20
_PATH_KEYS = ("dictionary", "path", "folder")


def read_config(name: str) -> dict[str, Any]:
    """A YAML file, or else the shipped config given as NAME or configs/NAME.yaml."""
    path, ours = Path(name), shipped("configs", ".yaml")
    if not path.exists() and path.stem in ours and str(path.parent) in (".", "configs"):
        path = ours[path.stem]
    if not path.expanduser().exists():
        raise FileNotFoundError(
            f"there is no file {path}; the shipped configs are {', '.join(ours)}"
        )
    path = existing(path)
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is too large for a config: the limit is {_MOST_BYTES:,} bytes")
    with open_text(path, detect_encoding(path)) as file:
        # Text pasted from a page brings no-break spaces, and Markdown's fences.
        text = file.read().replace("\u00a0", " ").replace("\ufeff", "").rstrip("\x1a\0")
    config = _parse(re.sub(r"^```.*$", "", text, flags=re.MULTILINE), path)
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold the sections model, data and trainer")
    _find_files(config.get("data"), path.parent)
    return config


def _find_files(data: Any, folder: Path) -> None:
    """A relative path that leads nowhere from the current folder may lie beside the config."""
    arguments = data.get("init_args") if isinstance(data, dict) else None
    if not isinstance(arguments, dict):
        return
    for key in _PATH_KEYS:
        name = arguments.get(key)
        if isinstance(name, str) and not Path(name).exists() and (folder / name).exists():
            arguments[key] = str(folder / name)


def _parse(text: str, path: Path) -> Any:
    # YAML forbids tabs as indentation; beside spaces, only one width will make sense of them.
    for width in (2, 4, 8):
        try:
            return yaml.load(text.expandtabs(width), _UniqueKeys)
        except yaml.YAMLError as error:
            cause = str(error).replace(' in "<unicode string>",', "")
    raise ValueError(f"{path} is not valid YAML: {cause}")


class _UniqueKeys(yaml.SafeLoader):
    """A second `model:` would otherwise silently replace the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if (text := str(key.value)) in seen:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats the key {text!r}")
            seen.add(text)
        return super().construct_mapping(node, deep)
