"""Finding the table in a text file or a workbook, and reading its rows as text."""

import codecs
import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

from mtcontrol.atomic import as_path
from mtcontrol.errors import InputError

MAX_BYTES = 8 * 2**30
_HEADER_ROWS = 200
_DELIMITERS = (",", ";", "\t", "|", " ")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Rows = Generator[tuple[int, list[str]], None, None]
# Given a row, return the column names if it is the header, and whether it is also data.
HeaderTest = Callable[[list[str]], tuple[list[str], bool] | None]


@dataclass(frozen=True)
class Sheet:
    """A table's header, and its later rows with their numbers as an editor shows them."""

    names: list[str]
    rows: Iterator[tuple[int, list[str]]]
    delimiter: str | None


def existing_file(path: Any, limit: int = MAX_BYTES) -> Path:
    file = as_path(path)
    try:
        if not file.is_file():
            raise InputError(f"{file} is not a file")
        size = file.stat().st_size
        file.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from error
    if size > limit:
        raise InputError(f"{file} has {size / 2**30:.2f} GiB; the limit is {limit / 2**30:g} GiB")
    return file


def open_sheet(
    path: Any, header: HeaderTest, expected: str, encoding: str | None, sheet: str | None
) -> Sheet:
    """Find the header among the first rows, whatever the file's format and delimiter."""
    file = existing_file(path)
    with file.open("rb") as stream:
        start = stream.read(4096)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file} is an old or encrypted Excel file; save it as .xlsx or CSV")
    sources: dict[str, Callable[[], Rows]]
    if is_workbook := start.startswith(b"PK\x03\x04"):
        sources = {name: _opener(_workbook_rows, file, name) for name in _sheet_names(file, sheet)}
    else:
        codec = _encoding(start, encoding)
        sources = {mark: _opener(_text_rows, file, codec, mark) for mark in _DELIMITERS}

    found = []
    for key, source in sources.items():
        with closing(source()) as rows:
            try:
                for position, (_, cells) in enumerate(islice(rows, _HEADER_ROWS)):
                    if (match := header(cells)) is not None:
                        found.append((key, match[0], position + (not match[1])))
                        break
            except _BadQuoting:
                continue
    if not found:
        raise InputError(
            f"{file}: no header was found in the first {_HEADER_ROWS} rows. {expected}"
        )
    if is_workbook and len(found) > 1:
        raise InputError(
            f"{file}: the sheets {[f[0] for f in found]} all hold a table; pass sheet="
        )
    key, names, skipped = found[0]
    return Sheet(names, islice(sources[key](), skipped, None), None if is_workbook else key)


class _BadQuoting(InputError):
    """The text does not parse with this delimiter."""


def _opener(rows: Callable[..., Rows], *arguments: Any) -> Callable[[], Rows]:
    return lambda: rows(*arguments)


def _encoding(start: bytes, given: str | None) -> str:
    if given is not None:
        try:
            b"\n\0\0\0".decode(given, "ignore")
        except (LookupError, TypeError, ValueError):
            raise InputError(f"encoding {given!r} is not a known text encoding") from None
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None
    )
    if marked or given:
        return str(marked or given)
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def _text_rows(file: Path, encoding: str, delimiter: str) -> Rows:
    # Bytes of a legacy code page are kept as surrogates. They matter only in cells that are used.
    with file.open(encoding=encoding, errors="surrogateescape", newline="") as stream:
        lines = (line.replace("\t", " ").strip() for line in stream) if delimiter == " " else stream
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        row = 1
        try:
            for cells in reader:
                # One stray quote would otherwise swallow whole rows into a cell.
                if reader.line_num > row and sum(c.count(delimiter) for c in cells) >= len(cells):
                    raise csv.Error("a quote is not closed")
                yield row, cells
                row = reader.line_num + 1
        except csv.Error as error:
            raise _BadQuoting(f"{file}, row {row}: {error}") from None
        except UnicodeError as error:
            raise InputError(f"{file} is not {encoding} text ({error}); pass encoding=") from None


def _workbook(file: Path, *, values: bool) -> Any:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{file} unpacks to more than the limit of {MAX_BYTES / 2**30:g} GiB")
    # openpyxl judges a path by its suffix, but an open file by its content.
    stream = file.open("rb")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return stream, openpyxl.load_workbook(stream, read_only=True, data_only=values)
    except BaseException:
        stream.close()
        raise


def _unreadable(file: Path, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f"{file} is not a readable .xlsx workbook: {error!r:.200}")


def _sheet_names(file: Path, wanted: str | None) -> list[str]:
    try:
        stream, book = _workbook(file, values=False)
    except Exception as error:  # A damaged archive fails in many ways.
        raise _unreadable(file, error) from error
    with stream:
        names = [sheet.title for sheet in book.worksheets]
    if wanted is not None and wanted not in names:
        raise InputError(f"{file} has no sheet {wanted!r}; its sheets are {names}")
    return names if wanted is None else [wanted]


def _worksheet_rows(
    file: Path, name: str, *, values: bool
) -> Generator[tuple[int, Any], None, None]:
    stream, book = _workbook(file, values=values)
    with stream:
        sheet = book[name]
        # Some programs write a wrong extent, which would cut the table short.
        sheet.reset_dimensions()
        yield from enumerate(sheet.iter_rows(values_only=True), start=1)


def _workbook_rows(file: Path, name: str) -> Rows:
    """Yield a sheet's rows. A formula gives its stored result, or its own text if it has none."""
    try:
        with (
            closing(_worksheet_rows(file, name, values=False)) as rows,
            closing(_worksheet_rows(file, name, values=True)) as results,
        ):
            for number, row in rows:
                if any(_is_formula(value) for value in row):
                    stored = next(cells for at, cells in results if at == number)
                    row = [
                        old if new is None else new for old, new in zip(row, stored, strict=True)
                    ]
                yield number, [_cell_text(value) for value in row]
    except Exception as error:
        raise _unreadable(file, error) from error


def _is_formula(value: Any) -> bool:
    return hasattr(value, "ref") or (isinstance(value, str) and value.startswith("="))


def _cell_text(value: Any) -> str:
    if isinstance(value, float) and re.search(r"\d", repr(value)):
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        # With no decimal mark, a true number reads the same beside text cells of any convention.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if value is None else str(value)
