"""Print the config's JSON schema, for editors: `python -m missingdyn.study.json_schema`.

It is looser than the config's classes in three ways. A file may give only some keys, since files
merge; null takes an entry out; and a number may be text, such as 1/128.
"""

import json
from typing import Any

from missingdyn.study.config import Config

_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[-+]?[0-9.][0-9.eE+/ -]*$"}


def json_schema() -> dict[str, Any]:
    schema = Config.model_json_schema()
    sections = {name: _section(section) for name, section in schema.pop("$defs").items()}
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | _section(schema) | {"$defs": sections}


def _section(section: dict[str, Any]) -> dict[str, Any]:
    keys = {name: _key(key) for name, key in section["properties"].items()}
    others = section["additionalProperties"]
    return {"type": "object", "properties": keys, "additionalProperties": others}


def _key(key: dict[str, Any]) -> dict[str, Any]:
    notes = {name: key[name] for name in ("description", "default") if key.get(name) is not None}
    if isinstance(notes.get("default"), dict):  # a whole section, which says its own defaults
        del notes["default"]
    return notes | _or_null(_forms(key))


def _or_null(forms: list[dict[str, Any]]) -> dict[str, Any]:
    if {} in forms:
        return {}
    return {"anyOf": [*forms, {"type": "null"}]}


def _forms(rule: dict[str, Any]) -> list[dict[str, Any]]:
    """Every way in which a value may be written. An empty one allows anything."""
    kind = rule.get("type")
    if "anyOf" in rule:
        return [form for each in rule["anyOf"] for form in _forms(each)]
    if kind in ("number", "integer"):
        return [{"type": kind}, _NUMBER_AS_TEXT]
    if kind == "array":  # one item may stand for a list of it
        items = _forms(rule.get("items", {}))
        return [{"type": "array", "items": {"anyOf": items}}, *items]
    if kind == "object":
        entries = [*rule.get("patternProperties", {}).values(), rule.get("additionalProperties")]
        entry = entries[0] if isinstance(entries[0], dict) else {}
        return [{"type": "object", "additionalProperties": _or_null(_forms(entry))}]
    if kind == "null":
        return []
    return [{name: rule[name] for name in ("$ref", "type", "enum") if name in rule}]


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=1))
