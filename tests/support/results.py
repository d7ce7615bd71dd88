"""Printing the results of a benchmark or a long run of faults, and keeping them for the docs."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

RESULTS = Path(__file__).parents[2] / "docs" / "results"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    python = ".".join(platform.python_version_tuple()[:2])
    processor = model[1] if model else platform.machine()
    return f"{os.cpu_count()} vCPUs of {processor}, {memory:.0f} GiB, Python {python}"


def publish_page(name: str, module: str, title: str, body: str, *, keep: bool) -> None:
    """Print the page that `module` made, and if `keep` write it to docs/results/<name>.md."""
    page = f"# {title}\n\nWritten by `python -m {module}` on {hardware()}.\n\n{body.strip()}\n"
    print(page)
    if keep:
        RESULTS.mkdir(parents=True, exist_ok=True)
        (RESULTS / f"{name}.md").write_text(page)
