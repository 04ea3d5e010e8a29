"""The recording format: a stream of msgpack maps, of which the first describes the rest."""

import zlib
from datetime import UTC, datetime
from typing import Any

from tracker import __version__

FORMAT = "fringe-tracker recording"
VERSIONS = (1, 2)  # the second is that of an array, or of images
SUFFIX = ".ftr"
Entry = dict[str, Any]

_ABOUT = (
    "A stream of msgpack maps, each with a type. header, configure: config, the files that it names, "
    "and pointing, which counts the target commands. "
    "stroke: frames and correction (nil if unanswered), each a msgpack map as it was sent. A frame's counts are raw "
    "bytes in ADU of its dtype and shape. A stroke's delay_line_nm is metrology that came apart from its frames. "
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


def checksum(checkpoint: Entry) -> int:
    """Kernels trust their state, so a damaged checkpoint must never reach them."""
    return zlib.crc32(b"".join([checkpoint["logic"], *checkpoint["memory"].values()]))


def count_strokes(entries: list[Entry]) -> int:
    return sum(entry["type"] == "stroke" for entry in entries)


def shed(entries: list[Entry], reason: str) -> list[Entry]:
    """The same entries with gaps in place of all that is bulky."""
    kept: list[Entry] = []
    for entry in entries:
        if entry["type"] not in ("stroke", "partial", "checkpoint", "gap"):
            kept.append(entry)
            continue
        if not kept or kept[-1]["type"] != "gap":
            kept.append({"type": "gap", "strokes": 0, "reason": reason})
        kept[-1]["strokes"] += entry.get("strokes", entry["type"] == "stroke")
    return kept
