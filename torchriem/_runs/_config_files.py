"""Configs as YAML files."""

import contextlib
import json
from pathlib import Path
from typing import Any

import yaml

from torchriem._atomic import write_atomically
from torchriem._schema import Schema
from torchriem.data.internal import MAX_CONFIG_BYTES, read_text

_MAX_DEPTH = 8


def _plain(node: yaml.Node, seen: set[int], depth: int = 0) -> Any:
    """Scalars stay text for the schema to convert, so the group 010 or "no" keeps its spelling."""
    line = f"line {node.start_mark.line + 1}"
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value
    if id(node) in seen or depth > _MAX_DEPTH:
        raise ValueError(f"{line}: aliases of sections and deep nesting are not supported")
    seen.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, seen, depth + 1) for item in node.value]
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode) or key.value in mapping:
            raise ValueError(
                f"line {key.start_mark.line + 1}: repeated or malformed key {key.value!r:.40}"
            )
        mapping[key.value] = _plain(value, seen, depth + 1)
    return mapping


def _typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    with contextlib.suppress(TypeError, ValueError):
        return json.loads({"True": "true", "False": "false"}.get(value, value))
    return value


def with_full_path(model: str, folder: Path = Path()) -> str:
    """A model's name, where "net.py:build" is taken from the folder."""
    file, _, function = model.rpartition(":")
    return (
        f"{(folder / Path(file).expanduser()).resolve()}:{function}"
        if file.endswith(".py")
        else model
    )


def read_config(path: Path) -> dict[str, Any]:
    """The file's settings, with data paths taken from the file's own folder."""
    text = read_text(path, limit=MAX_CONFIG_BYTES)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        values = {} if root is None else _plain(root, set())
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ValueError(f"{path}, line {line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise ValueError(f"{path}: {str(error).splitlines()[0]}") from None
    if not isinstance(values, dict):
        raise ValueError(f"{path} must hold keys with values, such as 'seed: 0'")
    values = {key: value for key, value in values.items() if value is not None}
    if isinstance(values.get("data"), str):
        values["data"] = {"path": values["data"]}
    if isinstance(values.get("model"), str):
        values["model"] = {"name": values["model"]}
    if isinstance(values.get("model"), dict) and isinstance(values["model"].get("name"), str):
        values["model"]["name"] = with_full_path(values["model"]["name"], path.parent)
    if isinstance(training := values.get("training"), dict) and isinstance(
        training.get("loss"), str
    ):
        training["loss"] = with_full_path(training["loss"], path.parent)
    if isinstance(model := values.get("model"), dict) and isinstance(model.get("options"), dict):
        # They go to a function and not to a schema, so they need their types.
        model["options"] = _typed(model["options"])
    for key in ("path", "labels") if isinstance(values.get("data"), dict) else ():
        if isinstance(values["data"].get(key), str):
            values["data"][key] = str(
                (path.parent / Path(values["data"][key]).expanduser()).resolve()
            )
    return values


def with_overrides(values: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """`values` with dotted keys such as "training.epochs" replaced; None replaces nothing."""
    values = dict(values)
    for dotted, value in overrides.items():
        section, _, key = dotted.rpartition(".")
        if value is not None and not section:
            values[key] = value
        elif value is not None and isinstance(values.setdefault(section, {}), dict):
            values[section] = {**values[section], key: value}
    return values


def write_config(path: Path, config: Schema, only_given: bool = False) -> None:
    values = config.model_dump(mode="json", exclude_unset=only_given)
    text = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
    write_atomically(path, text.encode())


def first_difference(old: Any, new: Any, key: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        found = (first_difference(old.get(k), new.get(k), f"{key}.{k}") for k in {**old, **new})
        return next(filter(None, found), None)
    return None if old == new else f"{key[1:]} was {old!r} and is now {new!r}"
