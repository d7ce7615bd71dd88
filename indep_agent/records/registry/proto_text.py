"""Compiles `.proto` text with protoc, and supplies the files that producers import without registering."""

import base64
import binascii
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

# The name of a registry's own schema, which comes with none.
RECORD_FILE = "indep-agent-record.proto"

# Each of these files ships as a module, under the package given here.
_BUILT_IN = {"google/protobuf/": "", "google/type/": "", "confluent/": "confluent_kafka.schema_registry."}
_IMPORT = re.compile(r"""\bimport\s+(?:(?:public|weak)\s+)?["']([\w./-]+\.proto)["']""")
_WARNING = re.compile(r"^W\d{4} |warning", re.IGNORECASE)
_COMPILE_SECONDS = 60


def built_in_files(names: Iterable[str]) -> Iterator[Any]:
    """Those of these files that ship with the libraries, each after the ones that it imports."""
    for name in names:
        for prefix, package in _BUILT_IN.items():
            if name.startswith(prefix):
                module = package + name.removesuffix(".proto").replace("/", ".") + "_pb2"
                try:
                    serialized = importlib.import_module(module).DESCRIPTOR.serialized_pb
                except ImportError:
                    continue
                file = FileDescriptorProto.FromString(serialized)
                yield from built_in_files(file.dependency)
                yield file


def compiled_files(schemas: Mapping[str, str]) -> list[Any]:
    """The descriptors of some named schemas, each after those that it imports. Raises ValueError.

    A schema is `.proto` text, or a descriptor in base64 as Confluent's registry can serve it.
    """
    try:
        serialized = {name: base64.b64decode(text, validate=True) for name, text in schemas.items()}
    except (binascii.Error, ValueError):
        return _compile(schemas)
    files = [FileDescriptorProto.FromString(data) for data in serialized.values()]
    for name, file in zip(serialized, files, strict=True):
        file.name = name
    return files


def read_with_imports(path: Path) -> dict[str, str]:
    """The text of a file and of all that it imports, by name, with its own last. Raises OSError.

    An import is looked for from the file's folder, then from each one above it.
    """
    path = path.resolve()
    own = path.read_text("utf-8-sig")
    texts: dict[str, str] = {}
    waiting = _IMPORT.findall(own)
    for name in waiting:
        found = next((folder / name for folder in path.parents if (folder / name).is_file()), None)
        if found is not None and name not in texts:
            texts[name] = found.read_text("utf-8-sig")
            waiting += _IMPORT.findall(texts[name])
    return texts | {RECORD_FILE if path.name in texts else path.name: own}


def _compile(texts: Mapping[str, str]) -> list[Any]:
    imported = (name for text in texts.values() for name in _IMPORT.findall(text) if name not in texts)
    shipped = {file.name: file for file in built_in_files(imported)}
    with tempfile.TemporaryDirectory() as folder:
        sources = Path(folder, "sources")
        for name, text in texts.items():
            if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts:
                raise ValueError(f"it imports {name!r}, which is not a relative name")
            try:
                (sources / name).parent.mkdir(parents=True, exist_ok=True)
                (sources / name).write_text(text, "utf-8")
            except (IsADirectoryError, NotADirectoryError, FileExistsError):
                raise ValueError(f"it imports {name!r}, which is not a file's name") from None
        Path(folder, "shipped").write_bytes(FileDescriptorSet(file=shipped.values()).SerializeToString())
        # In a process of its own, as protoc writes its errors straight to standard error.
        command = [sys.executable, "-m", "grpc_tools.protoc", "-Isources", "--descriptor_set_in=shipped"]
        command += ["--include_imports", "--descriptor_set_out=compiled", f"sources/{list(texts)[-1]}"]
        try:
            done = subprocess.run(
                command, cwd=folder, capture_output=True, errors="replace", timeout=_COMPILE_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise ValueError(f"protoc took over {_COMPILE_SECONDS} seconds") from None
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if not _WARNING.search(line)]
            raise ValueError(next(iter(errors), "protoc failed").removeprefix("sources/").rstrip("."))
        return list(FileDescriptorSet.FromString(Path(folder, "compiled").read_bytes()).file)
