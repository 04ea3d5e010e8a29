"""Strokes from any stored files."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tracker import limits
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files import cubes
from tracker.files.cube_series import CubeSeries
from tracker.files.cubes import Cube, split_choice
from tracker.files.folders import list_files
from tracker.optics.pixels import load_pixel_map
from tracker.protocol.images import UNUSABLE_ADU, ImageSummer
from tracker.protocol.staging import full_scale
from tracker.protocol.strokes import Stroke, Strokes
from tracker.recording.format import SUFFIX
from tracker.recording.located import Located, located_strokes
from tracker.recording.reader import is_recording
from tracker.recording.series import ALL_TIME, Series


def _open(paths: Path | Sequence[Path], settings: Settings) -> Series | Cube | CubeSeries:
    files = list_files([paths] if isinstance(paths, Path) else paths, [(SUFFIX,), *cubes.SUFFIXES])
    if any(file.suffix.lower() == SUFFIX or is_recording(split_choice(file)[0]) for file in files):
        return Series(files)
    if len(files) > 1 and not _is_export(files[0]):
        return CubeSeries(files, settings.config.modulation.stroke_hz)
    cube = Cube(files[0])
    return cube if cube.journal is None else Series([split_choice(file)[0] for file in files])


def _is_export(path: Path) -> bool:
    try:
        return Cube(path).journal is not None
    except InputError:  # a series of cubes leaves such a file out, and says why
        return False


def _with_star_of(recorded: Settings, given: Settings) -> Settings:
    """Other settings may describe the instrument better, but the recording knows where it pointed."""
    target = recorded.config.target if recorded.config.target.name else given.config.target
    return replace(given, config=given.config.model_copy(update={"target": target}), pointing=recorded.pointing)


class StoredStrokes:
    """Cubes or recordings. With no settings given, a recording brings its own."""

    def __init__(self, paths: Path | Sequence[Path] | Series, settings: Settings | None, raw: bool = False) -> None:
        """Files, or folders of them. Images are summed by the pixel map, unless they are wanted `raw`."""
        self._given, self._raw = settings, raw
        self._source = paths if isinstance(paths, Series) else _open(paths, settings or Settings())
        self.settings = settings or (self._source.settings if isinstance(self._source, Series) else Settings())
        self.span_ns = ALL_TIME  # the part of a recording that is wanted
        self.target: str | None = None  # likewise
        self.on_progress: Callable[[float], None] = paths.on_progress if isinstance(paths, Series) else lambda _: None
        self._left_out = 0

    def __iter__(self) -> Iterator[Stroke]:
        """`settings` is kept to those in force for each stroke."""
        if isinstance(self._source, Series):
            yield from (located.stroke for located in self.located())
            return
        for piece in self.pieces():
            for row in range(len(piece.numbers)):
                yield piece.at(row)

    def located(self) -> Iterator[Located]:
        """A recording's strokes, with any given settings in place of their own."""
        before: Settings | None = None
        self.series.on_progress = self.on_progress
        for located in located_strokes(self.series, True, self.span_ns, self.target):
            stroke, recorded = located.stroke, located.recorded
            if recorded is not before:
                before, self.settings = recorded, _with_star_of(recorded, self._given) if self._given else recorded
                shape, summer = self._layout()
            if stroke.counts.shape != shape:
                raise self._misfit(stroke.counts.shape, shape)
            if summer:
                counts = summer.sum(stroke.counts, stroke.full_scale_adu)
                stroke = stroke._replace(counts=counts, full_scale_adu=UNUSABLE_ADU)
            yield located._replace(stroke=stroke, settings=self.settings) if summer or self._given else located

    @property
    def series(self) -> Series:
        assert isinstance(self._source, Series)
        return self._source

    @property
    def is_cube(self) -> bool:
        return not isinstance(self._source, Series)

    @property
    def path(self) -> Path:
        """Of the recording that is being read, or of the first cube."""
        return self._source.path

    def pieces(self) -> Iterator[Strokes]:
        """A cube's strokes, many at a time, with counts of the stored type."""
        assert not isinstance(self._source, Series)
        (shape, summer), done, surveyed = self._layout(), 0, 0.0
        if isinstance(self._source, CubeSeries):
            surveyed, self._source.on_progress = 0.5, lambda fraction: self.on_progress(fraction / 2)
        if not (total := self._source.fit(shape)):
            if self._source.oddity:
                raise InputError(self._source.oddity)
            raise self._misfit(self._source.shape[1:] or self._source.shape, shape)
        for numbers, counts, positions in self._source.pieces():
            scale = full_scale(counts.dtype)
            if summer:
                counts, scale = np.array([summer.sum(images, scale).copy() for images in counts]), UNUSABLE_ADU
            lowest, highest = (
                extreme(counts.reshape(len(counts), -1), axis=1).astype(float) for extreme in (np.min, np.max)
            )
            sound = (lowest >= limits.LOWEST_ADU) & (highest <= limits.HIGHEST_ADU)
            sound |= counts.shape[1:] != self.settings.config.shape  # an image's bad pixels are left out one by one
            self._left_out += int(np.count_nonzero(~sound))
            yield Strokes(numbers[sound], counts if sound.all() else counts[sound], positions[sound], scale)
            done += len(counts)
            self.on_progress(surveyed + (1 - surveyed) * done / total)
        if self._left_out == total:
            raise InputError(self.notes()[-1])

    def _layout(self) -> tuple[tuple[int, ...], ImageSummer | None]:
        """The shape that a stored stroke must have, and what sums it."""
        pixels, shape = load_pixel_map(self.settings), self.settings.config.shape
        return pixels.shape if pixels else shape, ImageSummer(pixels, shape) if pixels and not self._raw else None

    def _misfit(self, found: tuple[int, ...], wanted: tuple[int, ...]) -> InputError:
        config, origin = self.settings.config, self.settings.origin
        if config.detector.pixel_map:
            return InputError(
                f"{self.path} has shape {list(found)}, and the pixel map of {origin} needs {list(wanted)}"
            )
        return InputError(
            f"{self.path} has {config.describe_shape(found)}, and {origin} has {config.describe_shape()}. Stored "
            "counts are [stroke, bin, channel] or [exposure, channel]. Set modulation.bins, instrument.channels "
            "and any [array] or detector.pixel_map in --config"
        )

    def notes(self) -> list[str]:
        """What the user should be told once it has been read."""
        if isinstance(self._source, Series):
            return self._source.notes()
        return self._source.notes + [
            f"{self.path}: left out {self._left_out} strokes with counts that are not finite, or outside "
            f"{limits.LOWEST_ADU:g} to {limits.HIGHEST_ADU:g}"
        ] * bool(self._left_out)
