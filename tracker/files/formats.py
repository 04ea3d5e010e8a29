"""Telling a file's format by its first bytes, whatever its name."""

import codecs
import re

FITS, VOTABLE, ECSV, XLSX, NPY, GZIP = "FITS", "VOTable", "ECSV", "xlsx", "NumPy .npy", "gzip"
_SIGNATURES = {
    FITS: rb"SIMPLE  =",
    VOTABLE: rb"\s*<.*?\bVOTABLE\b",
    ECSV: rb"\s*# %ECSV",
    NPY: rb"\x93NUMPY",
    GZIP: rb"\x1f\x8b",
    "OpenDocument": rb"PK\x03\x04.{26}mimetype",
    "zip": rb"PK\x03\x04",
    "HDF5": rb"(.{512})?\x89HDF",
    "MATLAB .mat": rb"MATLAB \d\.\d MAT-file",
    "old Office, such as .xls": rb"\xd0\xcf\x11\xe0",
    "LabVIEW TDMS": rb"TDSm",
    "NetCDF": rb"CDF[\x01\x02\x05]",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "PDF": rb"%PDF-",
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
}
HEAD_BYTES = 2048


def format_of(data: bytes) -> str | None:
    """None for plain text, and for what is not known.

    >>> format_of(b"\\x89HDF\\r\\n"), format_of(b"400,0.5")
    ('HDF5', None)
    """
    head = data[:HEAD_BYTES].removeprefix(codecs.BOM_UTF8)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        head = head.decode("utf-16", "replace").encode()
    name = next((name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)), None)
    return XLSX if name == "zip" and b"xl/workbook.xml" in data else name
