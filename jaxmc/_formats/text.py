"""Text, however it was saved."""

import codecs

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


def as_text(raw: bytes) -> str:
    """A file's text, without the marks that editors put at its ends."""
    return _decode(raw).replace("\ufeff", "").rstrip(_DOS_END_OF_FILE)


def quoted(text: str) -> str:
    """A piece of the file, short and safe to print."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
