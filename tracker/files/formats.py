"""Telling a file's format by its first bytes, whatever its name."""

import codecs
import re
from pathlib import Path

from tracker.files.disk import open_regular

FITS, VOTABLE, ECSV, XLSX, NPY, GZIP = "FITS", "VOTable", "ECSV", "xlsx", "NumPy .npy", "gzip"
TIFF, HDF5, SPE, SIF = "TIFF", "HDF5", "Princeton Instruments SPE", "Andor SIF"
_SIGNATURES = {
    FITS: rb"SIMPLE  =",
    VOTABLE: rb"\s*<.*?\bVOTABLE\b",
    ECSV: rb"\s*# %ECSV",
    NPY: rb"\x93NUMPY",
    GZIP: rb"\x1f\x8b",
    "OpenDocument": rb"PK\x03\x04.{26}mimetype",
    "zip": rb"PK\x03\x04",
    HDF5: rb"(.{512})?\x89HDF",
    "MATLAB .mat": rb"MATLAB \d\.\d MAT-file",
    "old Office, such as .xls": rb"\xd0\xcf\x11\xe0",
    "LabVIEW TDMS": rb"TDSm",
    "NetCDF": rb"CDF[\x01\x02\x05]",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "PDF": rb"%PDF-",
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    TIFF: rb"II[*+]\x00|MM\x00[*+]",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    SIF: rb"(Andor Technology|Oriel Instruments) Multi-Channel File",
    SPE: rb".{2996}\x67\x45\x23\x01",
}
_HEAD_BYTES = 4096
CONVERSIONS = {
    SPE: "export it as FITS or TIFF from LightField or WinSpec, or read it with imageio and save it with numpy.save",
    SIF: "export it as FITS or TIFF from Andor Solis, or read it with sif_parser and save it with numpy.save",
}


def format_of(data: bytes) -> str | None:
    """None for plain text, and for what is not known.

    >>> format_of(b"\\x89HDF\\r\\n"), format_of(b"400,0.5")
    ('HDF5', None)
    """
    head = data[:_HEAD_BYTES].removeprefix(codecs.BOM_UTF8)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        head = head.decode("utf-16", "replace").encode()
    name = next((name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)), None)
    return XLSX if name == "zip" and b"xl/workbook.xml" in data else name


def format_of_file(path: Path) -> str | None:
    """Not every program that writes SPE marks it, so there the name counts too."""
    with open_regular(path) as file:
        head = file.read(_HEAD_BYTES)
    return format_of(head) or ({".spe": SPE, ".sif": SIF}.get(path.suffix.lower()) if b"\0" in head else None)
