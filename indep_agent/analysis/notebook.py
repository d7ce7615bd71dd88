"""Results as HTML for a notebook. It has no script, and all text passes through `_element`'s escaping."""

from collections.abc import Sequence
from html import escape

import msgspec

from indep_agent.errors import printable
from indep_agent.incidents.record import IncidentEvent

_MOST_ROWS = 30
# The fields worth showing, of any kind of record. One that no row has a value for is left out.
_SHOWN = (
    *("name", "type", "missing", "usual_missing", "score", "detectable"),
    *("columns", "given", "segment", "window_start", "status", "kind", "count"),
    *("distance", "noise_floor", "excess", "p_value", "adjusted_p_value", "shift", "affected", "message"),
)


def page(*parts: str) -> str:
    """The parts as one block. Its classes keep MathJax from reading dollar signs as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def findings(headline: str, incidents: Sequence[IncidentEvent]) -> str:
    """A headline, and the incidents' messages under it."""
    lines = [f"{each.window_start}: " * bool(each.window_start) + each.message for each in incidents]
    items = "".join(_element("li", line) for line in lines[:_MOST_ROWS])
    return f"<p>{_element('b', headline)}</p><ul>{items}</ul>{_the_rest(len(lines))}"


def table(records: Sequence[msgspec.Struct]) -> str:
    """The main fields of the first records."""
    if not records:
        return _element("p", "No records.")
    shown = records[:_MOST_ROWS]
    names = [name for name in _SHOWN if any(getattr(each, name, None) is not None for each in shown)]
    head = "".join(_element("th", name) for name in names)
    rows = ("".join(_element("td", _text(getattr(each, name))) for name in names) for each in shown)
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{_the_rest(len(records))}"


def remarks(notes: Sequence[str]) -> str:
    """Notes in small print."""
    return "".join(f"<p>{_element('small', note)}</p>" for note in notes)


def _the_rest(total: int) -> str:
    return remarks([f"{total - _MOST_ROWS:,} more are not shown."] if total > _MOST_ROWS else [])


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:.4g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(printable(' '.join(text.split())))}</{tag}>"
