"""Columns of numbers and labels, from a file or a DataFrame, with errors that name the cell."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mtcontrol import checks
from mtcontrol.checks import Array
from mtcontrol.errors import InputError
from mtcontrol.io.cells import Sheet
from mtcontrol.io.numbers import MISSING, NumberFormat, printable, trimmed

# Few enough rows to stay in cache, and to be freed before the garbage collector ages them.
_CHUNK_ROWS = 256
_CLOCK = re.compile(r"\d{4}-\d\d-\d\d[T ]\d|\d{1,2}:\d\d:\d\d")


class Table(ABC):
    """Columns are given by position, and rows by their index among the data rows."""

    source: str
    names: list[str]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def row_name(self, row: int) -> str: ...

    @abstractmethod
    def _texts(self, column: int) -> Iterable[str]:
        """Yield the column in runs of newline-joined cells."""

    _format: NumberFormat

    def fail(self, row: int, column: int, cause: str) -> InputError:
        place = f"{self.source}, row {self.row_name(row)}, column {printable(self.names[column])}"
        return InputError(f"{place}: {cause}")

    def require(self, column: int, bad: Any, cause: str) -> None:
        """Raise for the first row that ``bad`` marks."""
        if np.any(bad):
            raise self.fail(int(np.argmax(bad)), column, cause)

    def numbers(self, column: int) -> Array:
        """Return a column's values, with NaN for an empty cell."""
        parts, done = [], 0
        for text in self._texts(column):

            def fail(row: int, cause: str, offset: int = done) -> InputError:
                return self.fail(offset + row, column, cause)

            parts.append(self._format.column(text, fail))
            done += len(parts[-1])
        return np.concatenate(parts)

    def clock(self, column: int) -> Array | None:
        """Return seconds from the earliest entry if the column holds ISO dates or clock times."""
        first = trimmed(next(iter(self._texts(column))).partition("\n")[0])
        if not _CLOCK.match(first):
            return None
        codes, texts = self._distinct(column)
        cells = pd.Series([trimmed(text).replace(",", ".") for text in texts], dtype=object)
        cells = cells.where(cells.str.fullmatch(r"[ -~]*"), "")
        if "-" in first:
            times = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        else:
            times = pd.to_timedelta(
                cells.where(cells.str.match(_CLOCK.pattern), ""), errors="coerce"
            )
        self.require(column, times.isna().to_numpy()[codes], "this is not a time like the first")
        seconds = (times - times.min()).dt.total_seconds().to_numpy()[codes]
        if "-" not in first:
            self.require(column, seconds > 12 * 3600, "the times may cross midnight; add the date")
        return seconds

    def labels(self, column: int) -> tuple[NDArray[np.intp], list[Any]]:
        """Return each row's index into the distinct labels: whole numbers, text, or None."""
        codes, texts = self._distinct(column)
        labels: dict[Any, int] = {}
        merged = np.zeros(len(texts), dtype=np.intp)
        for code, text in enumerate(map(trimmed, texts)):
            if re.search("[\udc80-\udcff]", text):
                cause = (
                    f'{printable(text)} is not UTF-8; name the code page, as in encoding="cp1252"'
                )
                self.require(column, codes == code, cause)
            whole = re.fullmatch(r"([+-]?[0-9]{1,18})(?:[.,]0{1,2}|[.,]0{4,})?", text)
            label = None if text.lower() in MISSING else int(whole[1]) if whole else text
            merged[code] = labels.setdefault(label, len(labels))
        return merged[codes], list(labels)

    def _distinct(self, column: int) -> tuple[NDArray[np.intp], list[str]]:
        seen: dict[str, int] = {}
        codes = [
            np.array([seen.setdefault(cell, len(seen)) for cell in text.split("\n")], dtype=np.intp)
            for text in self._texts(column)
        ]
        return np.concatenate(codes), list(seen)


class FileTable(Table):
    """Only the wanted columns are kept, as compact text, so memory is linear in the file."""

    def __init__(
        self,
        path: Any,
        sheet: Sheet,
        numeric: Sequence[int],
        other: Sequence[int],
        decimal: str | None,
    ):
        self.source, self.names = str(path), list(sheet.names)
        while not self.names[-1].strip():
            self.names.pop()
        self._columns: dict[int, list[str]] = {column: [] for column in (*numeric, *other)}
        self._reach = max(self._columns) + 1
        self._is_workbook = sheet.delimiter is None
        row_numbers = [np.zeros(0, dtype=int)]
        while chunk := list(islice(sheet.rows, _CHUNK_ROWS)):
            rows = [(number, cells) for number, cells in chunk if self._is_data(number, cells)]
            if rows:
                row_numbers.append(np.array([number for number, _ in rows]))
                for column, texts in self._columns.items():
                    texts.append(_joined([cells[column] for _, cells in rows]))
        self._row_numbers = np.concatenate(row_numbers)
        if not len(self):
            raise InputError(f"{path} has a header but no rows")
        if decimal is not None:
            checks.choice("decimal", decimal, ".,")
        texts = [text for column in numeric for text in self._columns[column]]
        self._format = NumberFormat(texts, sheet.delimiter, decimal)

    def __len__(self) -> int:
        return len(self._row_numbers)

    def row_name(self, row: int) -> str:
        return str(self._row_numbers[row])

    def _texts(self, column: int) -> Iterable[str]:
        return self._columns[column]

    def _is_data(self, number: int, cells: list[str]) -> bool:
        """Pass over blank rows, comments and repeated headers; refuse a row that is out of step."""
        width = len(self.names)
        if len(cells) == width and cells[0][:1].isdigit():
            return True
        filled = [trimmed(cell) for cell in cells]
        is_header = filled[:width] == [trimmed(name) for name in self.names]
        if not any(filled) or is_header or _is_comment(filled):
            return False
        if any(filled[width:]) or (len(cells) < self._reach and not self._is_workbook):
            raise InputError(
                f"{self.source}, row {number}: it has {len(cells)} cells, but the header has "
                f"{width}. Check for a missing cell, a note in the table, or a decimal comma in a "
                "comma-separated file"
            )
        cells += [""] * (width - len(cells))
        return True


class FrameTable(Table):
    source = "the table"

    def __init__(self, frame: pd.DataFrame):
        self._frame, self.names = frame, [str(name) for name in frame.columns]
        if not len(frame):
            raise InputError("the table has no rows")

    def __len__(self) -> int:
        return len(self._frame)

    def row_name(self, row: int) -> str:
        return str(self._frame.index[row])

    @cached_property
    def _format(self) -> NumberFormat:  # type: ignore[override]
        return NumberFormat([], None, None)

    def numbers(self, column: int) -> Array:
        if self._frame.dtypes.iloc[column].kind not in "iuf":
            return super().numbers(column)
        values = self._frame.iloc[:, column].to_numpy(dtype=float, na_value=np.nan, copy=True)
        self.require(column, np.isinf(values), "the value is infinite")
        return values

    def clock(self, column: int) -> Array | None:
        values = self._frame.iloc[:, column]
        if values.dtype.kind in "Mm":
            return (values - values.min()).dt.total_seconds().to_numpy()
        return None if values.dtype.kind in "iuf" else super().clock(column)

    def _distinct(self, column: int) -> tuple[NDArray[np.intp], list[str]]:
        if self._frame.dtypes.iloc[column].kind not in "iuf":
            return super()._distinct(column)
        codes, values = pd.factorize(self._frame.iloc[:, column], use_na_sentinel=False)
        return codes, [_text(value) for value in values]

    def _texts(self, column: int) -> Iterable[str]:
        return [_joined([_text(value) for value in self._frame.iloc[:, column]])]


def _is_comment(cells: list[str]) -> bool:
    """A row with numbers is data even if it starts with "#", as "#DIV/0!" and the label "#3" do."""
    return cells[0].startswith("#") and not any(re.fullmatch(r"[-+.,\de]+", c) for c in cells[1:])


def _text(value: Any) -> str:
    return "" if value is None or value is pd.NA else str(value)


def _joined(cells: list[str]) -> str:
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return text
