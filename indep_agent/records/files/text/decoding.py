"""A text file in any encoding and with any line ending, as UTF-8 with line feeds."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from typing import IO

from indep_agent.errors import InputError
from indep_agent.records.rejections import MAX_RECORD_BYTES
from indep_agent.units import MIB

CHUNK_BYTES = 2 * MIB
# Finds the bytes that were not UTF-8, in text decoded with surrogate escapes.
NOT_UTF8 = re.compile("[\udc80-\udcff]")

# UTF-32's little-endian mark starts as UTF-16's does, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Where cp1252 differs from Latin-1. Its five unused bytes stay as they are.
_CP1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}
_LETTER_OR_SPACE = re.compile(rb"^\xa0[\x80-\x9f\xa1-\xff]|[\x80-\x9f\xa1-\xff]\xa0$")
# Old Windows programs end a file with Ctrl-Z.
_END_OF_FILE = b"\x1a"


class EmptyFile(InputError):
    """A file with nothing in it, which is no mistake among several."""


class Text:
    """The text of a stream, in chunks. `head` is the first of them.

    Bytes that claim to be UTF-8 pass unchecked, so that a reader can reject only the lines at fault.
    """

    def __init__(self, stream: IO[bytes], name: str, encoding: str | None) -> None:
        self._name = name
        first = stream.read(CHUNK_BYTES)
        marked = next((marked for mark, marked in _MARKS.items() if first.startswith(mark)), None)
        encoding = marked or encoding or _unmarked_wide_encoding(first[:2048])
        self._rest = self._normalized(chain([first], iter(lambda: stream.read(CHUNK_BYTES), b"")), encoding)
        self.head = next(self._rest, b"")
        while self.head.startswith(codecs.BOM_UTF8):
            self.head = self.head.removeprefix(codecs.BOM_UTF8)
        if len(first) < CHUNK_BYTES:
            self.head += b"".join(self._rest)
        self.head_is_all = len(first) < CHUNK_BYTES
        # Whether bytes that are not UTF-8 are damage, and not the sign of a legacy code page.
        self.surely_utf8 = encoding is not None or _mostly_utf8(self.head)
        if not self.head.strip():
            raise EmptyFile(f"{name} is empty.")
        if self.head[:2048].count(0) > 8:
            raise InputError(
                f"{name} is not CSV, JSON or another known kind of table. If it is text, give --encoding."
            )

    def head_lines(self, count: int) -> list[bytes]:
        """Up to `count` whole lines from the start."""
        lines = self.head.split(b"\n", count)
        return lines if self.head_is_all and len(lines) <= count else lines[:-1] or lines

    def chunks(self) -> Iterator[bytes]:
        """The whole text, cut anywhere."""
        return chain([self.head], self._rest)

    def blocks(self) -> Iterator[bytes]:
        """Runs of whole lines, each with its line feed. A line over the size limit is cut to just over it."""
        partial = b""
        for chunk in self.chunks():
            end = chunk.rfind(b"\n") + 1
            if end:
                yield partial + chunk[:end]
                partial = chunk[end:]
            elif len(partial) <= MAX_RECORD_BYTES:
                partial += chunk
        if partial := partial.rstrip(_END_OF_FILE):
            yield partial + b"\n"

    def _normalized(self, chunks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
        if encoding is not None and codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
            chunks = self._recoded(chunks, encoding)
        after_return = False
        for chunk in chunks:
            if after_return:
                chunk = chunk.removeprefix(b"\n")
            after_return = chunk.endswith(b"\r")
            yield chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk

    def _recoded(self, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(chunks, encoding):
                yield text.encode()
        except UnicodeError as error:
            cause = getattr(error, "reason", error)
            raise InputError(
                f"{self._name} is not valid {encoding} ({cause}). Give the right --encoding."
            ) from None


def _unmarked_wide_encoding(start: bytes) -> str | None:
    """UTF-16 and UTF-32 show in where the zero bytes of ASCII characters fall."""
    zeros = tuple(start[offset::4].count(0) > len(start) / 16 for offset in range(4))
    layouts: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return layouts.get(zeros)


def _mostly_utf8(head: bytes) -> bool:
    if head.isascii():
        return False
    text = head.decode(errors="replace")
    wrong = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - wrong > 2 * wrong


def in_assumed_page(text: str) -> str:
    """Read as cp1252 what was decoded as UTF-8 with surrogate escapes. Texts that differ still do."""
    return text.encode(errors="surrogateescape").decode("latin-1").translate(_CP1252)


def depends_on_the_page(text: str) -> bool:
    """Whether a letter of another page would be trimmed away, as cp1252's no-break space is."""
    return bool(_LETTER_OR_SPACE.search(text.strip(" ").encode(errors="surrogateescape")))


def unknown_encoding(name: str, line: int, text: str) -> InputError:
    """The error for text in a legacy code page, which was decoded as UTF-8 with surrogate escapes."""
    guess = in_assumed_page(text)[:60]
    return InputError(
        f"{name}, line {line}: the text is not UTF-8, and a file does not say which code page it is in. "
        f"If it should read {guess!r}, give --encoding cp1252; if not, another such as cp1250, cp1251 or "
        "shift_jis. With --encoding utf-8, such lines are rejected."
    )
