"""From Hydra's composed config to a checked `Config`."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from omegaconf import DictConfig, OmegaConf

from hebbtorch.app.schema import GROUPS, Choice, Config, OwnCell
from hebbtorch.runs.migrations import ADDED

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"

T = TypeVar("T")


def parse(composed: DictConfig) -> Config:
    """Check every setting of a composed config, and return them as a `Config`."""
    values = {str(key): _plain(composed, key) for key in composed if key != "hydra"}
    # A user's own main file may be older than some of the groups.
    values = {group: ADDED[group] for group in GROUPS if group in ADDED} | values
    for group in GROUPS:
        values[group] = _option(group, values.get(group))
    return _checked(Config, values, "")


def _plain(composed: DictConfig, key: Any) -> Any:
    """One entry of the config as plain Python values, with its interpolations resolved."""
    value = composed[key]
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def _option(group: str, values: Any) -> Choice:
    """Check the settings of one group against the option that they name."""
    options = GROUPS[group]
    if not isinstance(values, dict):
        raise ValueError(f"{group}={values!r} is unknown. Choose from: {', '.join(options)}.")
    if group == "cell" and (target := values.pop("_target_", None)) is not None:
        return _own_cell(target, values)
    # A user's own file may leave out its name, and any key that has a default.
    name = values.get("name") or max(options, key=lambda name: len(values.keys() & _keys(options[name])))
    if name not in options:
        raise ValueError(f"{group}.name={name!r} is unknown. Choose from: {', '.join(options)}.")
    if set(_keys(options[name])) - values.keys():
        values = {
            key: value for key, value in default_settings(group, name).items() if key != "_target_"
        } | values
    return _checked(options[name], values, f"{group}.")


def _own_cell(target: Any, values: dict[str, Any]) -> OwnCell:
    if (name := values.pop("name", "own")) in GROUPS["cell"].keys() - {"plain"}:
        raise ValueError(
            f"cell._target_ names the whole cell. Leave out cell={name}, and wrap yours in its own code."
        )
    return _checked(OwnCell, {"name": "own", "target": target, "arguments": values}, "cell.")


def default_settings(group: str, name: str) -> dict[str, Any]:
    """The default settings of one option of a group, as its file in conf/ gives them."""
    values: Any = OmegaConf.to_container(OmegaConf.load(CONF / group / f"{name}.yaml"))
    bases = [default_settings(group, base) for base in values.pop("defaults", []) if base != "_self_"]
    return {key: value for layer in [*bases, values] for key, value in layer.items()}


def _keys(schema: Any) -> list[str]:
    return [field.name for field in fields(schema)]


def _checked(schema: type[T], values: dict[str, Any], prefix: str) -> T:
    """Build a class of the schema from `values`, each passed through the check in its field's annotation."""
    known = _keys(schema)
    for key in values:
        if key not in known:
            raise ValueError(unknown_setting(f"{prefix}{key}", [prefix + name for name in known]))
    checked = {}
    for field in fields(schema):  # type: ignore[arg-type]
        checks = getattr(field.type, "__metadata__", ())
        value = values.get(field.name)
        checked[field.name] = checks[0](prefix + field.name, value) if checks else value
    return schema(**checked)


def unknown_setting(key: str, known: Iterable[str] = ()) -> str:
    """Word the error for a `key` that does not exist, with the likeliest correction."""
    message = _nearest_setting(key, known)
    if key.startswith("cell.") and key != "cell._target_":
        return f"{message} For an argument of your own cell, write +{key}=VALUE."
    return message


def _nearest_setting(key: str, known: Iterable[str]) -> str:
    group, _, leaf = key.rpartition(".")
    owners: dict[str, list[str]] = {name: [] for name in _keys(Config)}
    for name, options in GROUPS.items():
        for option, schema in options.items():
            for field in _keys(schema)[1:]:
                owners.setdefault(f"{name}.{field}", []).append(f"{name}={option}")
    owners["cell._target_"] = ["cell=plain"]
    if owners.get(key):
        return (
            f"{key} is a setting of {' or '.join(owners[key])} only. Choose that, or leave the setting out."
        )
    close = [name for name in owners if name.endswith(f".{leaf}")] or difflib.get_close_matches(
        key, owners, 1, 0.8
    )
    if close:
        return f"{key} is not a setting. Did you mean {' or '.join(close)}?"
    siblings = list(known) or [name for name in owners if name.rpartition(".")[0] == group]
    return f"{key} is not a setting. " + (
        f"Choose from: {', '.join(siblings)}." if siblings else "See --help."
    )


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested settings into one dict with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat
