"""Turns a file, however it was saved, into numbered lines of words and numbers."""

import io
import itertools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..text import as_text, quoted

# Stricter than float(), which also takes "nan", "1_0" and digits of other scripts.
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA = re.compile(r"\d,|,\d")
_UNIT_OR_FACTOR = re.compile(
    r"/?[mu\u00b5\u03bcn]?m(\^?-1)?|micron\w*"  # but cm, which is MCML's own
    r"|[mb]illions?|thousands?|k|[*/^xe,]([\d+-].*)?",
    re.IGNORECASE,
)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


def _is_remark(words: list[str]) -> bool:
    """MCML skips what follows a line's numbers. A unit or a factor must not be lost."""
    first = words[0].strip("()[]")
    return not (starts_as_number(first) or _UNIT_OR_FACTOR.fullmatch(first))


def starts_as_number(word: str) -> bool:
    return bool(_NUMBER.match(word))


class Lines:
    """A cursor over a file's lines that skips comments and blank lines."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        self.line = 1
        text = as_text(Path(path).read_bytes())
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

    def peek_numbers(self) -> int:
        """How many words at the start of the next line look like numbers."""
        return len(list(itertools.takewhile(starts_as_number, self.peek())))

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

    def named_numbers(self, what: str, size: int) -> tuple[str, list[float]]:
        """The next line, as a word and exactly `size` numbers."""
        name, *words = self.words(what)
        return name, [self.number(w, what) for w in self._sized(words, what, size)]

    def count(self, word: str, what: str) -> int:
        """The whole number of at least 1 that a word spells."""
        value = self.number(word, what)
        if _MAYBE_THOUSANDS.fullmatch(word):
            raise self.error(
                f"{word} is ambiguous in {what}; write it without the point"
            )
        if not (1 <= value <= 1e12 and value.is_integer()):
            raise self.error(
                f"{what} must be whole and from 1 to 1e12, found {quoted(word)}"
            )
        return int(value)

    def counts(self, what: str, size: int) -> list[int]:
        """The next line, as exactly `size` whole numbers of at least 1."""
        return [self.count(word, what) for word in self._exactly(what, size)]

    def _exactly(self, what: str, size: int) -> list[str]:
        return self._sized(self.words(what), what, size)

    def _sized(self, words: list[str], what: str, size: int) -> list[str]:
        if len(words) == size or (len(words) > size and _is_remark(words[size:])):
            return words[:size]
        for word in words[:size]:
            self.number(word, what)  # a comma is the likelier cause
        cause = f"expected {size} number{'s' * (size > 1)} for {what}, "
        cause += f"found {quoted(' '.join(words))}"
        if len(words) > size and not _NUMBER.fullmatch(words[size]):
            cause += "; no unit or factor is read, and a comment starts with #"
        elif len(words) < size and self._next is None:
            cause += "; is the file cut off?"
        raise self.error(cause)
