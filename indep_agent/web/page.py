"""The page as one HTML document, with its style, script and first data inside."""

import base64
import hashlib
from importlib.resources import files
from string import Template
from typing import Any

import msgspec

# In order: each may use what those before it define.
_SCRIPTS = (
    "dom",
    "format",
    "source",
    "chart",
    "heatmap",
    "strata",
    "overview",
    "incidents",
    "matrix",
    "detail",
    "fields",
    "app",
)


def render_page(data: dict[str, Any]) -> bytes:
    """The page's HTML, with `data` embedded for its script."""
    script = '"use strict";\n' + "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    style = _asset("page.css")
    # Only this very script and style may run, should markup ever get past the script's own care.
    policy = (
        f"default-src 'none'; script-src '{_digest(script)}'; style-src '{_digest(style)}'; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    )
    # With no "<" left, nothing in a user's value can end the element that holds the data.
    embedded = msgspec.json.encode(data).decode().replace("<", "\\u003c")
    page = Template(_asset("page.html")).substitute(policy=policy, style=style, script=script, data=embedded)
    return page.encode()


def _asset(name: str) -> str:
    return (files("indep_agent.web") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
