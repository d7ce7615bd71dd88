"""Printing a benchmark's results, and keeping them for the docs."""

from tests.support.results import RESULTS, hardware, publish_page, table

__all__ = ["RESULTS", "hardware", "publish", "table"]


def publish(name: str, title: str, body: str, *, keep: bool = True) -> None:
    """Print the page of `benchmarks.<name>`, and unless it was a quick run write it to docs/results/."""
    publish_page(name, f"benchmarks.{name}", title, body, keep=keep)
