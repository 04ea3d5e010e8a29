"""The arrays in a `.npy`, TIFF or HDF5 file, each read a piece at a time."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tracker.arrays import Array, Integers
from tracker.errors import InputError, need_extra
from tracker.files import hdf5
from tracker.files.formats import HDF5, NPY, TIFF

DROPPED = "lacks frames that the camera dropped, and a scan needs every one: record it again"
_MOST_LISTED = 5
_IMAGEJ_SIGNED = {"cf": 0, "c0": -32768, "c1": 1}  # ImageJ has no signed type, so it stores this line as a calibration
_COLOUR = "is a colour (RGB) image: save the camera's own counts, in greyscale"


class Stack(NamedTuple):
    number: int  # in its file
    name: str
    shape: tuple[int, ...]
    read: Callable[[slice], Array]  # along the first axis
    aliases: tuple[str, ...] = ()  # its other names
    prepare: Callable[[], None] = lambda: None  # before it is read. Raises InputError if it would be misread
    frame_ids: Callable[[], Integers | None] = lambda: None  # the camera's own number for each frame
    oddity: str = ""  # why it may not be the counts that it seems to be, as the rest of a sentence about its file


def listed(stacks: list[Stack]) -> str:
    more = f", and {len(stacks) - _MOST_LISTED} more" * (len(stacks) > _MOST_LISTED)
    return ", ".join(f"{stack.number} {stack.name!r} {list(stack.shape)}" for stack in stacks[:_MOST_LISTED]) + more


def choose(stacks: list[Stack], choice: str | None, name: Path) -> list[Stack]:
    """By whole name, by the last part of it, or by number."""
    if choice is None:
        return stacks
    wanted = choice.strip("/").casefold()
    paths = [[path.casefold() for path in (stack.name, *stack.aliases)] for stack in stacks]
    for keys in (
        paths,
        [[path.rpartition("/")[2] for path in own] for own in paths],
        [[str(stack.number)] for stack in stacks],
    ):
        if chosen := [stack for stack, own in zip(stacks, keys, strict=True) if wanted in own]:
            return chosen
    raise InputError(f"{name} has no array {choice!r}. It has {listed(stacks)}")


def open_stacks(kind: str, path: Path, name: Path, files: ExitStack) -> list[Stack]:
    """`name` is the file as the user knows it. What must stay open is left with `files`."""
    try:
        stacks = OPENERS[kind](path, name, files)
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds
        raise InputError(f"{name} is a damaged {kind} file, or cannot be decoded: {error}") from None
    if not stacks:
        raise InputError(f"{name} holds no array of integers or floats")
    return stacks


def _npy(path: Path, name: Path, _files: ExitStack) -> list[Stack]:
    def mapped() -> Array:
        """Anew each time, so that the pages read so far leave this process."""
        try:
            array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # the header's parser raises many kinds
            raise InputError(f"{name} is damaged, cut short or not a plain array: {error}") from None
        if array.dtype.kind not in "iuf":
            raise InputError(f"{name} holds {array.dtype}, and counts must be integers or floats")
        return array

    return [Stack(0, "", mapped().shape, lambda rows: np.array(mapped()[rows]))]


def _hdf5(path: Path, _name: Path, files: ExitStack) -> list[Stack]:
    """A broken link is a stack with no shape."""
    file = files.enter_context(need_extra("h5py", "hdf5").File(path, "r", locking=False))
    members = hdf5.members(file)
    counters, stacks = hdf5.counters(members), []
    for number, member in enumerate(members):
        (name, *aliases), dataset, lost_target = member
        if dataset is None:
            oddity = f"has a link, {name}, to {lost_target}, which is missing"
            stacks.append(Stack(number, name, (), lambda _rows: np.empty(0), oddity=oddity))
        else:
            prepare = partial(hdf5.prepare, dataset)
            frame_ids = partial(hdf5.frame_ids, member, file, counters)
            stacks.append(Stack(number, name, dataset.shape, dataset.__getitem__, tuple(aliases), prepare, frame_ids))
    return stacks


def _tiff(path: Path, _name: Path, files: ExitStack) -> list[Stack]:
    tifffile = need_extra("tifffile", "tiff")
    file = files.enter_context(tifffile.TiffFile(path))
    if any(series.is_multifile for series in file.series):  # or each file of a folder would bring all the others
        file = files.enter_context(tifffile.TiffFile(path, is_ome=False, is_mmstack=False))
    page = lru_cache(1)(lambda number, index: file.asarray(key=index, series=number).ravel())
    is_shifted = _IMAGEJ_SIGNED.items() <= (file.imagej_metadata or {}).items()
    stacks = []
    for number, series in enumerate(file.series):
        if series.shape and series.dtype.kind in "iuf":
            read = partial(_tiff_rows, path, series, partial(page, number))
            if is_shifted and series.dtype == np.uint16:
                read = partial(_signed, read)
            # tifffile calls any array with three or four channels RGB, so this alone is no reason to refuse it.
            is_colour = series.keyframe.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
            stacks.append(Stack(number, series.name, series.shape, read, oddity=_COLOUR * is_colour))
    for stack in stacks[:1]:
        stack.read(slice(0, 1))  # now, since its compression may need a codec that is not installed
    return stacks


def _signed(read: Callable[[slice], Array], rows: slice) -> Array:
    """Taking 32,768 from each value is flipping its top bit."""
    return np.asarray(read(rows) ^ 0x8000).view(np.int16)


def _tiff_rows(path: Path, series: Any, page: Callable[[int], Array], rows: slice) -> Array:
    """A page may hold part of a row, or many rows."""
    first, stop = (row * math.prod(series.shape[1:]) for row in rows.indices(series.shape[0])[:2])
    if series.dataoffset is not None:  # one plain block, for which a large file from ImageJ lists only one page
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        values = np.fromfile(path, dtype, stop - first, offset=series.dataoffset + first * dtype.itemsize)
    else:
        size = series.keyframe.size
        pages = [page(index) for index in range(first // size, -(-stop // size))]
        values = (np.concatenate(pages) if len(pages) > 1 else pages[0])[first % size :][: stop - first]
    if len(values) < stop - first:
        raise ValueError("the file ends before its images do")
    return values.reshape(-1, *series.shape[1:])


OPENERS = {NPY: _npy, TIFF: _tiff, HDF5: _hdf5}
