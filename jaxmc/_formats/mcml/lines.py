"""Turns a file, however it was saved, into numbered lines of words and numbers."""

import codecs
import io
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

# Stricter than float(), which also takes "nan", "1_0" and digits of other scripts.
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA = re.compile(r"\d,|,\d")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # first, as it begins like UTF-16's
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = "\x1a"


def _decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    # Without a mark, UTF-16 shows itself by the zero half of each ASCII character.
    start = raw[:512]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(start) / 4:
            return raw.decode(encoding, errors="replace")
    # Data are ASCII, so the code page of the comments need not be known.
    return raw.decode("utf-8", errors="replace")


def quoted(text: str) -> str:
    """A piece of the file, short and safe to print."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Lines:
    """A cursor over a file's lines that skips comments and blank lines."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        self.line = 1
        text = _decode(Path(path).read_bytes()).replace("\ufeff", "")
        text = text.rstrip(_DOS_END_OF_FILE)
        self.ends_in_a_word = not text[-1:].isspace()
        self._rest = self._split(text)
        self._next = next(self._rest, None)

    @staticmethod
    def _split(text: str) -> Iterator[tuple[int, list[str]]]:
        # Not str.splitlines, which would also end a comment at a form feed.
        for number, line in enumerate(io.StringIO(text, newline=None), start=1):
            if words := line.partition("#")[0].split():
                yield number, words

    def error(self, cause: str) -> ValueError:
        """An error that points at the line last read."""
        return ValueError(f"{self.path}, line {self.line}: {cause}")

    def peek(self) -> list[str]:
        """The words of the next line, without moving on; none at the end."""
        return self._next[1] if self._next else []

    def words(self, what: str) -> list[str]:
        """The words of the next line, which should hold `what`."""
        if self._next is None:
            raise self.error(f"the file ends before {what}; is it cut off?")
        self.line, words = self._next
        self._next = next(self._rest, None)
        if any("\0" in word for word in words):
            raise self.error(f"expected {what}, found binary data; only text is read")
        return words

    def number(self, word: str, what: str) -> float:
        """The finite number that a word spells."""
        if not _NUMBER.fullmatch(word):
            cause = f"expected a number for {what}, found {quoted(word)}"
            if _COMMA.search(word):
                cause += "; use decimal points and spaces, and no commas"
            elif self._next is None and self.ends_in_a_word:
                cause += "; is the file cut off?"
            raise self.error(cause)
        if math.isinf(value := float(word)):
            raise self.error(f"{quoted(word)} is too large for {what}")
        return value

    def numbers(self, what: str, size: int) -> list[float]:
        """The next line, as exactly `size` numbers."""
        return [self.number(word, what) for word in self._exactly(what, size)]

    def counts(self, what: str, size: int) -> list[int]:
        """The next line, as exactly `size` whole numbers of at least 1."""
        counts = []
        for word in self._exactly(what, size):
            value = self.number(word, what)
            if _MAYBE_THOUSANDS.fullmatch(word):
                raise self.error(
                    f"{word} is ambiguous in {what}; write it without the point"
                )
            if not (1 <= value <= 1e12 and value.is_integer()):
                raise self.error(
                    f"{what} must be whole and from 1 to 1e12, found {quoted(word)}"
                )
            counts.append(int(value))
        return counts

    def _exactly(self, what: str, size: int) -> list[str]:
        words = self.words(what)
        if len(words) == size:
            return words
        for word in words[:size]:
            self.number(word, what)  # a comma is the likelier cause
        cause = f"expected {size} number{'s' * (size > 1)} for {what}, "
        cause += f"found {quoted(' '.join(words))}"
        if len(words) > size and not _NUMBER.fullmatch(words[size]):
            cause += "; a comment starts with #"
        elif len(words) < size and self._next is None:
            cause += "; is the file cut off?"
        raise self.error(cause)
