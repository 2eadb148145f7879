"""A Cobaya input file, read as Cobaya reads it.

Importing Cobaya takes about a second, so plain YAML is read without it. Anything
else goes to its loader: tags, variables, merges, repeated keys and errors.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from ..errors import EclipseError
from .text import read_text


class _PlainLoader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):
            raise yaml.YAMLError("a key is repeated")
        return mapping


# To Cobaya 1e3 and 1.5e3 are numbers. To YAML 1.1 they are text.
_PlainLoader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?\d[\d_]*(\.[\d_]*)?[eE][-+]?\d+$", re.ASCII),
    list("+-0123456789"),
)


def read_cobaya_input(path: Path) -> Any:
    text = read_text(path, "input")
    if not any(mark in text for mark in ("${", "<<", "._")):  # Cobaya takes ._1 for 0.1
        with suppress(Exception):  # Cobaya then says what is wrong
            return yaml.load(text, _PlainLoader)
    from cobaya.yaml import yaml_load_file

    try:
        return yaml_load_file(str(path), text)
    except Exception as error:  # the YAML library's errors, and Cobaya's own
        raise EclipseError(f"{path} is no valid Cobaya input: {error}") from None
