"""The one place where bytes become text."""

import codecs
import re

from tracker.errors import InputError
from tracker.files.formats import ECSV, VOTABLE, format_of

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile("[\x01-\x08\x0e-\x19]")


def decode(data: bytes, name: str) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or a Western code page, with Unix line ends."""
    if (kind := format_of(data)) not in (None, ECSV, VOTABLE):
        raise InputError(f"{name} is not text, but in the format {kind}: save it as CSV or plain text")
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:4096]
    odd_zeros = head[1::2].count(0) - head[::2].count(0)  # padding has as many of each
    if encoding == "utf-8" and abs(odd_zeros) > max(len(head) / 4, 1):
        encoding = "utf-16-le" if odd_zeros > 0 else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{name} is not text, or is damaged {encoding.upper()}") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if "\0" in text and (_CONTROLS.search(text) or not text.strip("\0")):
        raise InputError(f"{name} is not text: save it as CSV or plain text")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return re.sub("\0+", _without_padding, text)


def _without_padding(zeros: re.Match[str]) -> str:
    """Instruments pad their fields with NULs. Beside a number they may be lost data, and must spoil it."""
    before, after = zeros.string[max(zeros.start() - 1, 0) : zeros.start()], zeros.string[zeros.end() : zeros.end() + 1]
    return "" if after == "\n" or not (before + after).strip() or before.isalpha() else "\u2400"
