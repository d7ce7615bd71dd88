"""Writes a topology as YAML with comments, one key to a line."""

import textwrap
from collections.abc import Mapping
from typing import Any

import yaml

from indep_agent.errors import printable

_WIDTH = 110


def topology_text(
    introduction: str,
    head: Mapping[str, Any],
    monitors: Mapping[str, Mapping[str, Any]],
    comments: Mapping[str, str],
) -> str:
    """`head` holds the top-level keys, and `comments` the text to put above each monitor."""
    lines = [*_comment(introduction), *_keys(head), "monitors:"]
    for name, keys in monitors.items():
        lines += [*_comment(comments[name], "  "), f"  {_on_one_line(name)}:", *_keys(keys, "    ")]
    return "\n".join(lines) + "\n"


def _comment(text: str, indent: str = "") -> list[str]:
    start = f"{indent}# "
    return textwrap.wrap(printable(text), _WIDTH, initial_indent=start, subsequent_indent=start)


def _keys(keys: Mapping[str, Any], indent: str = "") -> list[str]:
    return [f"{indent}{key}: {_on_one_line(value)}" for key, value in keys.items()]


def _on_one_line(value: object) -> str:
    # Inside a list, so that YAML adds no mark for the end of a document.
    text = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=2**30)
    return text.strip()[1:-1]
