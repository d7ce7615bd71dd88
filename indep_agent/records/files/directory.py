"""Finds the files of a table in a directory, as Hive, Athena and Spark write one."""

import os
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from indep_agent.errors import InputError
from indep_agent.records.files.source import Origin

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# What writers leave beside a table. None of these holds rows.
_MARKER = re.compile(
    r"_SUCCESS|_(?:common_)?metadata|_(?:started|committed)_.*|.*\.crc|.*_\$folder\$|\.DS_Store"
)
_TYPED_SUFFIXES = {".parquet", ".parq", ".pq", ".orc", ".avro", ".arrow", ".feather"}
_TEXT_SUFFIXES = {".csv", ".tsv", ".psv", ".json", ".jsonl", ".ndjson", ".xlsx"}
_COMPRESSED = re.compile(r"\.(?:gz|bz2|xz|zst|zstd|lz4|deflate|zip)$")
# Such as part-00000, 000000_0 and Athena's 20240301_101500_00012_abcde_bucket-00001.
_NUMBERED_PART = re.compile(r"(?:part|data|run)\b.*|[^.]*\d[^.]*")
_COPY_OR_SIDECAR = re.compile(
    r".*(?:~|\.(?:bak|old|orig|tmp|temp|part|inprogress.*|_copying_))"
    r"|(?:.*[-_.])?(?:schema|manifest|metadata)\.(?:json|csv)"
)
_HIVE_TRANSACTION = re.compile(r"(?:base|(?:delete_)?delta_\d{7,})_\d{7,}.*")
_LISTED = 3


class Part(NamedTuple):
    """One file of a table."""

    path: Path
    # The columns that its folders stand for, as in country=DE/.
    partition: dict[str, str | None]


def parts_in(directory: Path, has_schema: Callable[[Path], bool]) -> list[Part]:
    """The table's files, in order. Whatever else is there is named in a note.

    If some files have a schema, as Parquet has, they are the table. Otherwise the text files are.
    """
    passed: dict[str, list[Path]] = defaultdict(list)
    typed, text = [], []
    for path in sorted(_files_under(directory, passed)):
        name = _COMPRESSED.sub("", path.name.lower())
        if not path.stat().st_size:
            passed["empty"].append(path)
        elif _COPY_OR_SIDECAR.fullmatch(name):
            passed["not part of the table"].append(path)
        elif Path(name).suffix in _TYPED_SUFFIXES or has_schema(path):
            typed.append(path)
        elif Path(name).suffix in _TEXT_SUFFIXES or _NUMBERED_PART.fullmatch(name):
            text.append(path)
        else:
            passed["not part of the table"].append(path)
    passed["not part of the table"] += text if typed else []
    # Of p.parquet and p.feather, or p.csv and p.csv.gz, one is a copy.
    by_stem: dict[Path, Path] = {}
    for path in sorted(typed or text, key=lambda path: path.suffix.lower() != ".parquet"):
        if by_stem.setdefault(_stem(path), path) != path:
            passed["another form of a file that is read"].append(path)
    for why, paths in passed.items():
        if paths:
            listed = ", ".join(str(path.relative_to(directory)) for path in paths[:_LISTED])
            more = f" and {len(paths) - _LISTED:,} more" if len(paths) > _LISTED else ""
            Origin(str(directory)).note(f"passed over as {why}: {listed}{more}.")
    if not (typed or text):
        raise InputError(
            f"{directory} is a directory with no table's files in it. Name a file, or pipe one in."
        )
    return [Part(path, _partition(path.relative_to(directory))) for path in sorted(by_stem.values())]


def _stem(path: Path) -> Path:
    plain = path.with_name(_COMPRESSED.sub("", path.name) or path.name)
    return plain.with_suffix("") if plain.suffix in _TYPED_SUFFIXES | _TEXT_SUFFIXES else plain


def managed_table_around(path: Path) -> str | None:
    """Says which Delta, Iceberg, Hudi or transactional Hive table a path is or lies in, if any."""
    real = path.resolve()
    for folder in (real, *real.parents):
        if kind := _managed_kind(folder):
            return f"{path} is {kind} table" if folder == real else f"{path} is in {kind} table, {folder}"
    return None


def stale_files_error(finding: str) -> InputError:
    """The refusal of what `managed_table_around` found."""
    return InputError(f"{finding}, whose files may hold deleted rows. Export it as plain Parquet.")


def _managed_kind(folder: Path) -> str | None:
    if os.path.isdir(folder / "_delta_log"):
        return "a Delta"
    if os.path.isdir(folder / ".hoodie"):
        return "a Hudi"
    if os.path.isdir(folder / "metadata") and any(folder.glob("metadata/*.metadata.json*")):
        return "an Iceberg"
    return "a transactional Hive" if _HIVE_TRANSACTION.fullmatch(folder.name) else None


def _files_under(directory: Path, passed: dict[str, list[Path]]) -> Iterator[Path]:
    """Each file once. Links come last, so that a file goes by its own folders if it is there both ways."""
    waiting, seen = deque([directory]), set()
    while waiting:
        path = waiting.popleft()
        if not os.path.exists(path):
            raise InputError(f"{path} is a link that leads nowhere. Mend or remove it.")
        if (real := path.resolve()) in seen:
            passed["a link to what is read already"].append(path)
            continue
        seen.add(real)
        is_entry = path == directory or path.is_symlink()
        if (is_entry or (path.is_dir() and _managed_kind(path))) and (finding := managed_table_around(path)):
            raise stale_files_error(finding)
        if path.is_file():
            yield path
        elif not path.is_dir():
            passed["not part of the table"].append(path)
        else:
            for entry in _entries(path):
                if _MARKER.fullmatch(entry.name):
                    continue
                if entry.name.startswith(".") or (entry.name.startswith("_") and "=" not in entry.name):
                    passed["hidden by a leading _ or dot"].append(entry)
                elif entry.is_symlink():
                    waiting.append(entry)
                else:
                    waiting.appendleft(entry)


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from None


def _partition(relative: Path) -> dict[str, str | None]:
    pairs = (map(unquote, step.split("=", 1)) for step in relative.parts[:-1] if "=" in step)
    return {key: None if value == _NULL_PARTITION else value for key, value in pairs}


def files_under(path: Path) -> list[Path]:
    """The file itself, or the files of a directory in a fixed order."""
    return sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]
