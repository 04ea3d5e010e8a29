"""The recording format: a stream of msgpack maps, of which the first describes the rest."""

import mmap
import re
import zlib
from datetime import UTC, datetime
from typing import Any

from tracker import __version__

FORMAT = "fringe-tracker recording"
VERSIONS = (1, 2)  # the second is that of an array, or of images
SUFFIX = ".ftr"
LOCK_LOSS = "lock-loss"  # the name of the files that hold the strokes before one
Entry = dict[str, Any]

_STAMP = re.compile(rb"\xa4t_ns[\xcf\xd3](.{8})", re.DOTALL)  # in msgpack
_ABOUT = (
    "A stream of msgpack maps, each with a type. header, configure: config, the files that it names, "
    "and pointing, which counts the target commands. "
    "stroke: frames and correction (nil if unanswered), each a msgpack map as it was sent. A frame's counts are raw "
    "bytes in ADU of its dtype and shape. A stroke's delay_line_nm is metrology that came apart from its frames. "
    "cues: what the loop told each baseline's averages. star: a new fit of a baseline's visibility. "
    "window: the end of an averaging window, with the loop's flags by baseline. "
    "partial: the frames of an incomplete stroke. "
    "command: what an operator asked. checkpoint: the tracker's internal state. gap: strokes that were not written. "
    "end: the file was closed. Lengths are in nm, and times in Unix nanoseconds."
)


def header(packed_settings: dict[str, Any]) -> Entry:
    config = packed_settings["config"]
    return {
        "format": FORMAT,
        "version": VERSIONS["telescopes" in config["array"] or "pixel_map" in config["detector"]],
        "type": "header",
        "about": _ABOUT,
        "software": __version__,
        "created": datetime.now(UTC).isoformat(timespec="milliseconds"),
        **packed_settings,
    }


def widened(stamps_ns: list[int], data: bytes | mmap.mmap) -> list[int]:
    """The earliest and the latest of these stamps, and of the large ones in these entries. Empty if there are none."""
    for found in _STAMP.finditer(data):
        t_ns = int.from_bytes(found[1])
        if not (stamps_ns and stamps_ns[0] <= t_ns <= stamps_ns[1]):
            stamps_ns = [min([t_ns, *stamps_ns]), max([t_ns, *stamps_ns])]
    return stamps_ns


def checksum(checkpoint: Entry) -> int:
    """Kernels trust their state, so a damaged checkpoint must never reach them."""
    return zlib.crc32(b"".join([checkpoint["logic"], *checkpoint["memory"].values()]))


def count_strokes(entries: list[Entry]) -> int:
    return sum(entry["type"] == "stroke" for entry in entries)


def shed(entries: list[Entry], reason: str) -> list[Entry]:
    """The same entries with gaps in place of all that is bulky."""
    kept: list[Entry] = []
    for entry in entries:
        if entry["type"] not in ("stroke", "partial", "checkpoint", "star", "window", "gap"):
            kept.append(entry)
            continue
        if not kept or kept[-1]["type"] != "gap":
            kept.append({"type": "gap", "strokes": 0, "reason": reason})
        kept[-1]["strokes"] += entry.get("strokes", entry["type"] == "stroke")
    return kept
