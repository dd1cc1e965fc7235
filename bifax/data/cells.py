"""Read a text file or a spreadsheet into a grid of text cells, whatever program saved it."""

import codecs
import csv
import io
from collections import Counter
from itertools import islice
from typing import TypeAlias

import charset_normalizer

from bifax._imports import require
from bifax.errors import DataWarning, InputError, listing, warn

#: Non-empty rows, each with its line number in the file.
Grid: TypeAlias = list[tuple[int, list[str]]]

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949"]
PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff\u3000\x1a"


def _guess_encoding(raw: bytes) -> str:
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:4000]
    if start.count(0) > len(start) // 5:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        text = raw.decode("utf-8", "replace")
        broken = text.count("\ufffd")
        # A code page's bytes seldom form UTF-8 sequences, so this is UTF-8 with some damage.
        if sum(not character.isascii() for character in text) - broken > 3 * broken:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"Line {line} has a byte that is not UTF-8. Mend it, or set the encoding.") from error
    # Digits say nothing about a code page, so judge only the words that are not ASCII.
    words = [word for word in raw.translate(bytes.maketrans(b',;\t"', b"    ")).split() if not word.isascii()]
    sample = b" ".join(list(dict.fromkeys(words))[:500])
    mostly_ascii = sum(byte < 128 for byte in sample.replace(b" ", b"")) >= 0.4 * len(sample.replace(b" ", b""))
    if mostly_ascii and not set(sample) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}:
        encoding = "cp1252"
    else:
        best = charset_normalizer.from_bytes(sample, cp_isolation=CODE_PAGES).best()
        encoding = best.encoding if best else "cp1252"
    warn(
        f"The file is not UTF-8, so it was read as {encoding}, which gives "
        f"{listing(sample.decode(encoding, 'replace').split(), 3)}. If that is wrong, set the encoding.",
        DataWarning,
    )
    return encoding


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or _guess_encoding(raw)
    try:
        text = raw.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"It cannot be read as {encoding} text ({error}). Set the encoding.") from error
    if "\0" in text:
        raise InputError("It is not a text table, an xlsx workbook, a Parquet file or an h5ad file.")
    return text.lstrip("\ufeff")


def _rows(text: str, delimiter: str, most: int | None = None) -> Grid:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip(PADDING) for cell in row]) for row in reader)
    return list(islice(((line, row) for line, row in rows if any(row)), most))


def _guess_delimiter(text: str) -> str:
    """Take the delimiter that splits most lines alike. Commas come last, as they may be decimal marks."""

    def agreement(delimiter: str) -> float:
        try:
            widths = [len(row) for _, row in _rows(text, delimiter, 50)]
        except csv.Error:
            return 0.0
        width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (0, 0)
        return (count + 0.5 * widths.count(width - 1)) / len(widths) if width > 1 else 0.0

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else " "


def text_grid(raw: bytes, encoding: str | None, delimiter: str | None) -> Grid:
    """Split delimited text into cells."""
    text = _decode(raw, encoding)
    if text[:4].lower() == "sep=" and text[5:6] in ("\r", "\n"):  # Excel's hint
        delimiter, text = delimiter or text[4], text[5:]
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, not {delimiter!r}.")
    try:
        return _rows(text, delimiter or _guess_delimiter(text))
    except csv.Error as error:
        raise InputError(f"It is not a well-formed table ({error}).") from error


def sheet_grid(raw: bytes, sheet: str | None) -> Grid:
    """Read the cells of one sheet of an xlsx workbook."""
    openpyxl = require("openpyxl", "excel")
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(raw))
    except Exception as error:  # openpyxl raises many kinds for a damaged archive
        raise InputError(f"It is not a readable xlsx workbook ({error}).") from error
    filled = [page.title for page in book.worksheets if any(any(c is not None for c in r) for r in page.values)]
    if sheet is None and len(filled) > 1 or sheet is not None and sheet not in filled:
        raise InputError(f"Choose a sheet: it has {listing(filled)}.")
    if not filled:
        return []
    name, grid = sheet or filled[0], []
    for line, (row, written) in enumerate(zip(book[name].values, formulas[name].values, strict=True), 1):
        # A formula that was never calculated has no value; its text then stands in, so that it is not lost.
        values = [source if value is None else value for value, source in zip(row, written, strict=True)]
        cells = ["" if value is None else str(value).strip(PADDING) for value in values]
        if any(cells):
            grid.append((line, cells))
    return grid
