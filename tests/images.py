"""Streams made by hand, from the published offsets, with none of the product's code."""

import struct

import numpy as np


def header(sizes, count=0, last=0, writing=0, version=b"2.00", datatype=3, imagetype=0):
    """`sizes` has the fastest axis first."""
    padded = (*sizes, 0, 0)[:3]
    start = struct.pack("<112sB3x3IQB7xQ", version, len(sizes), *padded, np.prod(sizes), datatype, imagetype)
    return (start.ljust(264, b"\0") + struct.pack("<QQ8xB", count, last, writing)).ljust(384, b"\0")


def rewrite(path, content, at=0):
    with open(path, "r+b") as file:
        file.seek(at)
        file.write(content)


def patched(content, at, part):
    return content[:at] + part + content[at + len(part) :]
