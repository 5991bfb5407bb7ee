"""Reads a CSV as people and spreadsheets save it, and stops where a file is ambiguous."""

import codecs
import csv
import gzip
import io
import pathlib
import re
from collections.abc import Sequence

import pandas as pd

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACES = re.compile(r"[\s\u200b\ufeff]+")


def _text(file: pathlib.Path, encoding: str | None) -> str:
    data = file.read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(marked or encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{file}, line {line}, is not UTF-8. Pass --encoding, as in cp1252."
        ) from error
    if "\0" in text:
        raise ValueError(f"{file} is not UTF-8 text. Save it as CSV, or pass --encoding utf-16-le.")
    return text.rstrip("\x1a")


def _clean(cell: str) -> str:
    return _SPACES.sub(" ", cell).strip()


def _number(cell: str, decimal: str | None) -> float:
    """Reads a number. Without `decimal`, one like 1,234 could mean two things, and is refused."""
    text = re.sub(r"[ '\u2019]", "", cell).replace("\u2212", "-")
    if decimal is None:
        if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
            raise ValueError("is ambiguous. Pass --decimal . or --decimal ,")
        last = max(".,", key=text.rfind)
        decimal = last if text.count(last) <= 1 else ".,".replace(last, "")
    text = text.replace(".,".replace(decimal, ""), "").replace(decimal, ".")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        raise ValueError("is not a number. Correct it, or drop the row.")
    return float(text)


def read_csv(
    file: pathlib.Path,
    text: Sequence[str],
    numbers: Sequence[str] = (),
    counts: Sequence[str] = (),
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Returns the named columns, under the first line that names them all in any case.

    `counts` are whole numbers, so in them 1,234 and 1.234 can only be thousands.
    """
    content, wanted = _text(file, encoding), [*text, *numbers, *counts]
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(content, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        lines = ([re.sub(r"[ -]", "_", _clean(cell).lower()) for cell in row] for row in reader)
        if header := next((line for line in lines if set(wanted) <= set(line)), None):
            break
    else:
        raise ValueError(f"{file} has no header with the columns {', '.join(wanted)}.")
    if twice := [name for name in wanted if header.count(name) > 1]:
        raise ValueError(f"{file} has two columns named {twice[0]}. Remove one.")
    records = []
    for row in ([_clean(cell) for cell in row] for row in reader):
        if not any(row) or row[0].startswith("#") or [c.lower() for c in row] == header:
            continue
        if any(row[len(header) :]) or len(row) <= max(map(header.index, wanted)):
            raise ValueError(
                f"{file}, line {reader.line_num}, has {len(row)} fields for {len(header)} columns."
            )
        record: dict = {name: row[header.index(name)] for name in wanted}
        for name in (*numbers, *counts):
            cell = record[name]
            grouped = name in counts and re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", cell)
            try:
                record[name] = _number(re.sub("[.,]", "", cell) if grouped else cell, decimal)
            except ValueError as error:
                raise ValueError(
                    f"{file}, line {reader.line_num}: {name} {cell!r} {error}"
                ) from None
        records.append(record)
    if not records:
        raise ValueError(f"{file} has no rows under its header.")
    return pd.DataFrame(records)
