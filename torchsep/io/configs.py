"""Training configs, however an editor saved them."""

from pathlib import Path
from typing import Any

import yaml

from torchsep.io.common import existing
from torchsep.io.shipped import shipped
from torchsep.io.text import detect_encoding, open_text

_MOST_BYTES = 2**20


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
        # Text pasted from a page brings no-break spaces; YAML forbids tabs as indentation.
        text = file.read().replace("\u00a0", " ").replace("\ufeff", "").rstrip("\x1a\0")
    try:
        config = yaml.load(text.expandtabs(4), _UniqueKeys)
    except yaml.YAMLError as error:
        raise ValueError(
            f"{path} is not valid YAML: {error}".replace(' in "<unicode string>"', "")
        ) from None
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold the sections model, data and trainer")
    return config


class _UniqueKeys(yaml.SafeLoader):
    """A second `model:` would otherwise silently replace the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if (text := str(key.value)) in seen:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats the key {text!r}")
            seen.add(text)
        return super().construct_mapping(node, deep)
