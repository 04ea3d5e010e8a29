"""Times as files give them."""

import math
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

UNIX_MJD = 40_587.0
_FITS_KEYS = ("DATE-BEG", "DATE-OBS", "TIME-OBS", "UT", "MJD-OBS")


def unix_s(text: str) -> float:
    """From ISO 8601, in which no zone means UTC. Raises ValueError.

    >>> unix_s("1970-01-02"), unix_s("1970-01-01T03:00:01+03:00")
    (86400.0, 1.0)
    """
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def start_s(*headers: Any) -> float:
    """When an exposure began, or NaN, from FITS headers of which the later ones prevail.

    A date with its time is the more exact: an MJD of the usual eight decimals is good to a millisecond.
    """
    found = {key: header[key] for header in headers for key in _FITS_KEYS if key in header}
    date = str(found.get("DATE-BEG") or found.get("DATE-OBS", "")).strip()
    if len(date) == len("2000-01-01") and (clock := found.get("TIME-OBS") or found.get("UT")):
        date = f"{date}T{str(clock).strip()}"
    if ":" in date:
        with suppress(ValueError):
            return unix_s(date)
    return (float(found.get("MJD-OBS", math.nan)) - UNIX_MJD) * 86_400
