"""Reads the cells of a sheet: values as floats, and every other column as codes into its distinct labels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from estimator.arrays import Floats
from estimator.errors import InputError
from testbed.files.format import FileFormat
from testbed.files.layout import TOTALS, Layout
from testbed.files.numbers import NO_VALUE, PADDING, NumberError, decimal_mark, parse_numbers
from testbed.files.sheets import Batch, Sheet
from testbed.files.text import as_name, counted, listed, quoted


@dataclass(frozen=True)
class Coded:
    labels: pa.Array  # trimmed text, or time stamps
    codes: NDArray[np.int32]  # (row,)


@dataclass(frozen=True)
class Cells:
    sheet: Sheet
    layout: Layout
    keys: dict[str, Coded]
    values: Floats  # (value column, row)


def read_cells(sheet: Sheet, layout: Layout, format: FileFormat, notes: list[str]) -> Cells:
    mark = format.decimal or _decimal_mark(sheet, layout, notes)
    keys: dict[str, list[pa.Array]] = {role: [] for role in layout.keys}
    values = []
    for batch in sheet.batches():
        batch = _data_rows(sheet, layout, batch, notes)
        for role, index in layout.keys.items():
            keys[role].append(_encoded(sheet, batch, index))
        values.append(np.array([_numbers(sheet, batch, c.index, mark, format) for c in layout.values]))
    if not sum(block.shape[1] for block in values):
        return Cells(sheet, layout, {}, np.empty((len(layout.values), 0)))
    coded = {role: _coded(pieces) for role, pieces in keys.items()}
    if "date" in coded:
        coded["time"] = _with_date(coded.pop("date"), coded["time"])
    return Cells(sheet, layout, coded, np.concatenate(values, axis=1))


def _plain(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    wide = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
    return column.cast(pa.string()) if wide else column


def _decimal_mark(sheet: Sheet, layout: Layout, notes: list[str]) -> str:
    def texts() -> Iterator[pa.Array]:
        for batch in sheet.batches():
            columns = [_plain(batch[column.index]) for column in layout.values]
            columns = [column for column in columns if pa.types.is_string(column.type)]
            if not columns:
                return
            yield from columns

    try:
        return decimal_mark(texts(), sheet.delimiter, notes)
    except NumberError as error:
        raise InputError(f"{sheet.name}: {error}") from None


def _numbers(sheet: Sheet, batch: Batch, index: int, mark: str, format: FileFormat) -> Floats:
    try:
        return parse_numbers(_plain(batch[index]), mark, format.missing)
    except NumberError as error:
        raise sheet.error(index, error.text, str(error)) from None
    except pa.ArrowException:
        raise _wrong_type(sheet, batch, index) from None


def _wrong_type(sheet: Sheet, batch: Batch, index: int) -> InputError:
    name = quoted(sheet.header.names[index])
    return InputError(
        f"{sheet.name}: column {name} has the type {batch[index].type}. Convert or `ignore` it."
    )


def _data_rows(sheet: Sheet, layout: Layout, batch: Batch, notes: list[str]) -> Batch:
    """Without empty rows, totals, remarks and repeats of the header, none of which has a time."""
    index = layout.keys.get("date", layout.keys["time"])
    times = _plain(batch[index])
    if pa.types.is_string(times.type):
        distinct = times.fill_null("").dictionary_encode()
        timed = pc.match_substring_regex(distinct.dictionary, r"^[^#]*\d").take(distinct.indices)
    else:
        timed = times.is_valid()
    if timed.true_count == len(timed):
        return batch
    used = sorted({*layout.keys.values(), *(column.index for column in layout.values), 0})
    untimed = pc.invert(timed)
    columns = [pc.utf8_trim(batch[i].filter(untimed).cast(pa.string()).fill_null(""), PADDING) for i in used]
    filled = pc.not_equal(pc.binary_join_element_wise(*columns, ""), "")
    labels = []
    for row in zip(*(column.filter(filled).to_pylist() for column in columns), strict=True):
        cells = dict(zip(used, map(as_name, row), strict=True))
        label = next((cell for cell in cells.values() if cell), "")
        has_value = any(re.search(r"\d", cells[column.index]) for column in layout.values)
        is_header = cells[index] == sheet.header.names[index] and cells[layout.values[0].index] != ""
        if is_header and any(cells[i] != sheet.header.names[i] for i in used):
            problem = "a second header differs from the first. Put each table in a file of its own."
            raise sheet.error(index, row[used.index(index)], problem)
        if has_value and not is_header and not label.startswith("#") and not _is_total(cells):
            problem = f"a row has values, but {quoted(cells[index])} for its time. Correct or remove it."
            raise sheet.error(index, row[used.index(index)], problem)
        labels.append(label)
    if labels:
        notes.append(
            f"Set aside {counted(len(labels), 'row')} with no time: {listed(dict.fromkeys(labels))}."
        )
    return [column.filter(timed) for column in batch]


def _is_total(cells: dict[int, str]) -> bool:
    return any(TOTALS.fullmatch(cell.rstrip(":")) for cell in cells.values())


def _encoded(sheet: Sheet, batch: Batch, index: int) -> pa.Array:
    try:
        column = _plain(batch[index]).dictionary_encode(null_encoding="encode")
        labels = column.dictionary
        if pa.types.is_timestamp(labels.type):
            return pa.DictionaryArray.from_arrays(column.indices, _without_nulls(labels))
        return pa.DictionaryArray.from_arrays(column.indices, labels.cast(pa.string()).fill_null(""))
    except pa.ArrowException:
        raise _wrong_type(sheet, batch, index) from None


def _without_nulls(times: pa.Array) -> pa.Array:
    """NaT in place of null, since dictionaries with nulls cannot be joined."""
    kind = pa.timestamp("us", times.type.tz)
    return times.cast(kind, safe=False).cast(pa.int64()).fill_null(np.iinfo(np.int64).min).cast(kind)


def _coded(pieces: list[pa.Array]) -> Coded:
    every = pa.concat_arrays([piece.dictionary for piece in pieces])
    if pa.types.is_string(every.type):
        every = pc.utf8_trim(every, PADDING)
    distinct = every.dictionary_encode()
    ends = np.cumsum([len(piece.dictionary) for piece in pieces])
    recodes = np.split(distinct.indices.to_numpy(), ends[:-1])
    codes = [recode[piece.indices.to_numpy()] for recode, piece in zip(recodes, pieces, strict=True)]
    return Coded(distinct.dictionary, np.concatenate(codes))


def blank_if_missing(labels: pa.Array) -> pa.Array:
    if not pa.types.is_string(labels.type):
        return labels
    return pc.if_else(pc.is_in(pc.utf8_lower(labels), pa.array(NO_VALUE)), "", labels)


def _with_date(dates: Coded, clocks: Coded) -> Coded:
    """Whole stamps from a column of dates and one of times of day, or of hours."""
    days = pc.replace_substring_regex(dates.labels.cast(pa.string()), r"[ T]00:00(:00(\.0+)?)?$", "")
    times = pc.replace_substring_regex(clocks.labels.cast(pa.string()), r"^(\d\d?)$", r"\1:00")
    times = pc.if_else(pc.equal(times, ""), "(no time)", times)
    pairs = pa.array(dates.codes.astype(np.int64) * len(times) + clocks.codes).dictionary_encode()
    day, time = np.divmod(pairs.dictionary.to_numpy(), len(times))
    return Coded(pc.binary_join_element_wise(days.take(day), times.take(time), " "), pairs.indices.to_numpy())
