"""One line of the check's report."""

from typing import NamedTuple


class Finding(NamedTuple):
    topic: str
    text: str  # whole sentences
    remedy: str | None = None  # only if something is wrong
    values: dict[str, float | None] | None = None  # the figures in the text, for programs
