"""Reads each row's `--time`: an instant, perhaps plus offsets, as in `date+clock`."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from streamnngp import dates, notices
from streamnngp.errors import InputError
from streamnngp.readers import names
from streamnngp.readers.arrays import selection
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.stored import Stored
from streamnngp.readers.options import Reading
from streamnngp.readers.source import Field, Piece, Source, warn
from streamnngp.readers.times import decoding, file_times

# Such a field dates the file or its making, and not each observation.
_NOT_OF_ROWS = re.compile("time_coverage|creat|process|produc|modif|updat", re.IGNORECASE)
_YEAR = 365.2425 * 86_400  # seconds


class Clock:
    """A row's time is the sum of one instant and any offsets. Attributes add to `constant`."""

    def __init__(self, source: Source, reading: Reading, value: Field | None) -> None:
        self.source, self.reading, self.value = source, reading, value
        self.instant: Field | None = None
        self.constant = 0.0
        self.offsets: list[Field] = []
        first, *others = _terms(source, str(reading.time))
        if names.simplify(first) == "time":
            self._take_own_time(is_reference=bool(others))
        elif isinstance(term := self._term(first), str):
            self.constant = self._written(first, term)
        elif decoding.seconds_in(term.units):
            self._take_own_time(is_reference=True)
            self.offsets.append(term)
        else:
            self.instant = term
        for name in others:
            if isinstance(term := self._term(name), str):
                self.constant += self._written(name, term, day="1970-01-01 ")
            else:
                self.offsets.append(term)
        if not (self.instant and decoding.zone_of(self.instant)):  # Two headings may name one zone.
            self.constant -= next(filter(None, map(decoding.zone_of, self.offsets)), 0)
        self.delay: Field | None = None
        self.edges: list[Field] = []
        if self.instant and not (others or self.offsets):
            self.delay = self._ghrsst_delay(self.instant)
            self.edges = [] if self.delay else edges(source, self.instant, value)
        self.fields = [x for x in (self.instant, *self.offsets, self.delay, *self.edges) if x]

    @staticmethod
    def found_in(source: Source, option: str) -> str | None:
        """The `--time` for a file of targets: this one, or else its own column of dates."""
        if all(
            names.matches(source.fields, name) or file_times.attribute(source, name, None)
            for name in _terms(source, option)
        ):
            return option
        dated = [
            x for x in source.fields if decoding.is_time(x) and not _NOT_OF_ROWS.search(x.name)
        ]
        usual = [x.path for x in dated if file_times.is_of_observations(x.name)]
        if len(usual) > 1:
            raise InputError(f"it has no {option!r}; choose --time from {names.listing(usual)}.")
        return usual[0] if usual else None

    def __call__(self, piece: Piece) -> np.ndarray:
        """Seconds since 1970 UTC."""
        if self.instant and self.edges:
            return middles(piece, self.instant, self.edges)
        start = piece.times(self.instant) if self.instant else np.zeros(len(piece))
        if self.delay:  # A pixel without one still has the granule's time.
            return start + np.nan_to_num(_duration(piece, self.delay))
        return sum((_duration(piece, field) for field in self.offsets), start + self.constant)

    def _term(self, name: str) -> Field | str:
        """A field, or else an attribute's text."""
        field = names.find(self.source, name, "--time", self.value)
        found = field or file_times.attribute(self.source, name, self.value)
        return found or names.require(self.source, name, "--time", self.value)

    def _written(self, name: str, text: str, day: str = "") -> float:
        if (seconds := dates.seconds(day + text, self.reading.date_order)) is None:
            wanted = "a time of day" if day else "a date"
            raise InputError(f"{name} is {text[:40]!r}, which is not {wanted}; correct --time.")
        return seconds

    def _take_own_time(self, is_reference: bool) -> None:
        """The variable `time`, or what stands for it in a file that has none.

        Nothing is chosen automatically as a reference, since offsets may count from any instant.
        """
        source, pattern = self.source, self.reading.time_from_name
        self.instant = field = names.find(source, "time", "--time", self.value)
        if field and (decoding.is_time(field) or not pattern):
            return
        if not pattern and is_reference:
            names.require(source, "time", "--time", self.value)
        elif not pattern:
            told = self._take_likeliest()
            notices.warn_once(
                f"A file without a variable 'time' is dated by {told}. To choose otherwise, give "
                "--time NAME or --time-from-name FORMAT."
            )
        elif (seconds := file_times.in_name(source, self.reading)) is None:
            raise InputError(f"no part of its name fits --time-from-name {pattern}; correct that.")
        else:
            self.instant, self.constant = None, seconds
            if field and (field.kind == "category" or decoding.seconds_in(field.units)):
                self.offsets.append(field)
        if not self.instant and not self.offsets and self.value:
            _check_one_step(self.value, self.reading)

    def _take_likeliest(self) -> str:
        """Take the time from the surest place that has one, and describe that place."""
        source, reading, value = self.source, self.reading, self.value
        timed = [
            field
            for field in source.fields
            if decoding.is_time(field) and (value is None or source.fits(field, value))
            if not _NOT_OF_ROWS.search(field.name)
        ]
        declared = [x for x in timed if x.text("standard_name") == "time" or x.dims == (x.name,)]
        named = [field for field in timed if file_times.is_of_observations(field.name)]
        if len(usual := declared or named) == 1:
            self.instant = usual[0]
            return f"its {source.noun} {usual[0].path}"
        has_dated_rows = bool(timed) and not (value and value.dims)
        if not has_dated_rows and (stated := file_times.stated(source, reading, value)):
            self.constant = sum(stated.values()) / len(stated)
            return "its metadata" + ", at the middle of the time that it covers" * (len(stated) > 1)
        if not timed and (seconds := file_times.in_name(source, reading)) is not None:
            self.constant = seconds
            return "its name"
        if not timed and (seconds := file_times.plainly_stated(source, reading, value)) is not None:
            self.constant = seconds
            return "its metadata"
        dated = [
            x for x, text in file_times.attributes(source, value).items() if dates.is_date(text)
        ]
        choices = names.listing([*(field.path for field in timed), *dated])
        raise InputError(
            f"there is no {source.noun} 'time', and nothing else surely dates it; choose --time "
            f"from {choices or names.candidates(source, 'time')}, or give --time-from-name FORMAT."
        )

    def _ghrsst_delay(self, instant: Field) -> Field | None:
        """In GHRSST's files `time` is only a reference, from which `sst_dtime` counts."""
        field = names.find(self.source, "sst_dtime", "--time", self.value)
        is_usable = field and self.value and self.source.fits(field, self.value)
        is_delay = field and decoding.seconds_in(field.units) and instant.name == "time"
        return field if is_usable and is_delay else None


def _terms(source: Source, option: str) -> list[str]:
    if names.matches(source.fields, option):
        return [option]
    return [name.strip() for name in re.split(r"\+(?![^(\[]*[)\]])", option)]


def _check_one_step(value: Field, reading: Reading) -> None:
    chosen = selection.choices(reading.select, value)
    for axis, name in enumerate(selection.dimension_names(value)):
        if selection.is_time(name, None) and value.shape[axis] > 1 and axis not in chosen:
            raise InputError(
                f"it has one date for {value.shape[axis]} steps of {name}; give the steps a "
                f"variable of times, or pick one with --select {name}=#0."
            )


def _duration(piece: Piece, field: Field) -> np.ndarray:
    if step := decoding.seconds_in((field.units or "").partition(" since ")[0]):
        return decoding.counted(piece.numbers(field), step)
    if (digits := len(units := (field.units or "").lower())) > 2 and "hhmmss".startswith(units):
        rest, seconds = np.divmod(piece.numbers(field).astype(np.float64) * 10 ** (6 - digits), 100)
        return np.asarray(3600 * (rest // 100) + 60 * (rest % 100) + seconds)
    if field.kind == "category":
        labels = piece.labels(field)
        on_first_day = np.where(labels == "", "", "1970-01-01 " + labels)
        seconds = decoding.DateReader(Field("clock"), None)(on_first_day)
        if np.array_equal(np.isnan(seconds), labels == ""):
            return seconds
    raise InputError(
        f"{field.path} is neither a time of day nor in units of time, so --time cannot add it; "
        "give it units such as seconds."
    )


def edges(source: Source, time: Field, value: Field | None) -> list[Field]:
    """Add to the source a field for each end of the time's cells, if it has cells."""
    methods = value.text("cell_methods") if value else ""
    is_instant = re.search(rf"\b(time|{re.escape(time.name)}): *(\w+: *)*point", methods)
    if not isinstance(source, Dataset) or is_instant or "over days" in methods:
        return []
    declared = time.text("bounds") or time.text("climatology")
    bounds = source.named(declared or f"{time.name}_bnds", time)
    if bounds is None and declared and f"{time.name}:" in methods:
        warn(source.path, f"it lacks {declared}, so {time.path} is taken as each cell's middle.")
    if bounds is None:
        return []
    dims, shape = bounds.field.dims, bounds.field.shape
    axis = max((at for at, dim in enumerate(dims) if not dim or dim not in time.dims), default=0)
    if shape != (*time.shape[:axis], 2, *time.shape[axis:]):
        return []
    added = [_edge(bounds, time, axis, side) for side in (0, 1)]
    source.hold([*source.arrays.values(), *added])
    return [source.arrays[each.field.path].field for each in added]


def middles(piece: Piece, time: Field, ends: list[Field]) -> np.ndarray:
    """Bounds that do not hold their own time are stale or were never written, and are not used."""
    stamps, first, second = map(piece.times, (time, *ends))
    start, end = np.minimum(first, second), np.maximum(first, second)
    found = np.where(holds := (start <= stamps) & (stamps <= end), (start + end) / 2, stamps)
    if time.text("climatology"):
        for row in np.unique(np.where(holds, stamps, np.nan), return_index=True)[1]:
            if holds[row]:
                found[stamps == stamps[row]] = _in_season(start[row], end[row], stamps[row])
    return found


def _edge(bounds: Stored, time: Field, axis: int, side: int) -> Stored:
    """Bounds take their units and calendar from their coordinate."""
    shared = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
    own = bounds.field.attrs
    attrs = {**shared, **own} if decoding.has_epoch(bounds.field) else {**own, **shared}
    name = f"{bounds.field.name}[{side}]"
    field = replace(bounds.field, name=name, attrs=attrs, dims=time.dims, shape=time.shape)

    def read(window: Window) -> np.ndarray:
        return bounds.read((*window[:axis], slice(side, side + 1), *window[axis:]))

    return Stored(field, bounds.dtype, read)


def _in_season(start: float, end: float, stamp: float) -> float:
    """The middle of a climatology's season, in the year of its stamp.

    Its bounds run from the season's start in the first year to the season's end in the last.
    """
    from dateutil.relativedelta import relativedelta

    origin = datetime(1970, 1, 1)
    first, last = (origin + timedelta(seconds=each) for each in (start, end))
    last -= relativedelta(years=relativedelta(last - timedelta(seconds=1), first).years)
    middle = first + (last - first) / 2
    years = round((stamp - (middle - origin).total_seconds()) / _YEAR)
    return (middle + relativedelta(years=years) - origin).total_seconds()
