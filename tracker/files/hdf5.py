"""The arrays of an HDF5 file, wherever its links lead, and what would make them read wrongly."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from tracker.arrays import Integers
from tracker.errors import InputError, need_extra
from tracker.files.folders import as_people_count

_FRAME_IDS = "NDArrayUniqueId"  # areaDetector's number for each frame, which skips those that were dropped
_MOST_NESTED = 8  # virtual datasets within virtual datasets, so that a circle of them ends


class Member(NamedTuple):
    names: list[str]  # every path that leads to it
    dataset: Any  # None for a link that leads nowhere
    lost_target: str = ""  # where such a link points


def members(file: Any) -> list[Member]:
    """Each array of numbers once, and each broken link, in the order of their names."""
    names: dict[Any, list[str]] = {}  # by dataset: h5py compares the objects themselves, and not their paths
    broken = []
    for name, found, link in _walk(file, "", {file}):
        if found is None:
            target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
            broken.append(Member([name], None, target))
        elif getattr(found, "shape", None) and found.dtype.kind in "iuf":
            names.setdefault(found, []).append(name)
    arrays = [Member(paths, dataset) for dataset, paths in names.items()]
    return sorted(arrays + broken, key=lambda member: as_people_count(Path(member.names[0])))


def _walk(group: Any, prefix: str, ancestors: set[Any]) -> Iterator[tuple[str, Any, Any]]:
    """Each path, what it leads to, and its last link. h5py's own `visit` follows only hard links."""
    for key in sorted(group, key=lambda key: as_people_count(Path(key))):
        found = group.get(key)
        if not hasattr(found, "keys"):
            yield prefix + key, found, group.get(key, getlink=True)
        elif found not in ancestors:
            yield from _walk(found, f"{prefix}{key}/", ancestors | {found})


def counters(found: list[Member]) -> list[Member]:
    """Those that hold the camera's own number for each frame."""
    return [it for it in found if it.dataset is not None and it.names[0].rpartition("/")[2] == _FRAME_IDS]


def frame_ids(member: Member, file: Any, known: list[Member]) -> Integers | None:
    """From the nearest of the file's `known` counters, or else of those in the file to which the member is linked."""
    dataset, name = member.dataset, member.names[0]
    if not known and dataset.file != file:
        known, name = counters(members(dataset.file)), dataset.name.lstrip("/")
    if not known:
        return None
    groups = set(PurePosixPath(name).parents)
    nearest = max(known, key=lambda counter: len(groups & set(PurePosixPath(counter.names[0]).parents)))
    ids: Integers = nearest.dataset[()].astype("i8").ravel()
    frame_counts = {math.prod(dataset.shape[:axes]) for axes in range(dataset.ndim)}
    is_filled = len(set(ids[:2])) == len(ids[:2])  # some drivers leave them all at 0
    return ids if len(ids) in frame_counts and is_filled else None


def prepare(dataset: Any, depth: int = 0) -> None:
    """Load the codecs that it needs. Raises InputError if a source of a virtual dataset is gone.

    The library would read zeros in that source's place, and say nothing.
    """
    h5py = need_extra("h5py", "hdf5")
    options = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(options.get_filter(n)[0]) for n in range(options.get_nfilters())):
        need_extra("hdf5plugin", "hdf5")  # importing it registers Blosc, bitshuffle, LZ4 and others
    if not dataset.is_virtual:
        return
    if depth > _MOST_NESTED:
        raise InputError(f"{dataset.file.filename}: the virtual dataset {dataset.name} is its own source")
    for file_name, name in sorted({(source.file_name, source.dset_name) for source in dataset.virtual_sources()}):
        # Numbered sources begin at 0, and the dataset ends by itself at the first that is missing.
        file_name, name = (text.replace("%b", "0").replace("%%", "%") for text in (file_name, name))
        try:
            with h5py.File(_source_path(Path(dataset.file.filename), file_name), "r", locking=False) as file:
                prepare(file[name], depth + 1)
        except (OSError, KeyError):
            raise InputError(
                f"{dataset.file.filename}: {dataset.name} is a virtual dataset, and its source {file_name}:{name} "
                "is missing or damaged. Put that file beside this one"
            ) from None


def _source_path(own: Path, file_name: str) -> Path:
    """The first that exists of the places where the library looks, in its order."""
    if file_name == ".":
        return own
    given = Path(file_name)
    relative = given.name if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*map(Path, filter(None, prefixes.split(":"))), own.parent, Path(), own.resolve().parent]
    places = [given] * given.is_absolute() + [folder / relative for folder in folders]
    return next((place for place in places if place.exists()), given)
