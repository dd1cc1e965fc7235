"""Find what stands around the data in a `Table`: notes under the header, footnotes, and annotations of genes."""

import re
from collections.abc import Collection, Iterable
from itertools import takewhile

import numpy as np

from bifax.data.building import numerals
from bifax.data.reading.tables import Table
from bifax.errors import DataWarning, InputError, listing, plural, warn

ANNOTATION = re.compile(
    r"(?i:chr(om(osome)?)?|start|end|stop|strand|width|gc([ _.]?(content|percent))?|entrez.*|gene[ _.]?id|"
    r"((gene|transcript|feature|exon|exonic|eff|effective|mean|median|merged)[ _.]?)?"
    r"(len|length|size)([ _.]?\(?(bp|kb)\)?)?)"
)
#: The rows in which HTSeq and STAR count the reads that belong to no gene.
UNASSIGNED = re.compile(r"__[a-zQ_]+|N_(unmapped|multimapping|noFeature|ambiguous)")
FOOTNOTE = re.compile(r"(?i:[*†‡§#(\[]|(notes?|source|nb|key|abbreviations?)\b.*[:.]|notes?$|.*:$)")
ABOUT_COLUMNS = re.compile(r"(?i:((max|plate|lower|upper) )?([lu]?lo[dq]|(detection )?limit)|missing data.*)")
DIGIT = re.compile(r"\d")
#: The columns in which a search engine marks the proteins that are no part of the sample, and their names' prefixes.
FLAG = re.compile(r"(?i:reverse|decoy|(potential[ .])?contaminant|only[ .]identified[ .]by[ .]site)")
FLAGGED = re.compile(r"(?i:(rev|con)__.+)")
#: No more rows than this are looked at, at either end.
MOST_NOTES = 30


def check_header(table: Table, named: Collection[str]) -> None:
    """Refuse a first line of numbers like those under it. Numbers that are names lie elsewhere, or are in order."""
    numeric = np.flatnonzero(~table.text_columns() & np.isfinite(table.numbers[:100]).any(0))
    names = [table.header[at] for at in numeric[len(numeric) > 1 and not table.header[numeric[0]] :]]
    if len(names) < 2 or not all(numerals.is_missing(name) or numerals.is_numeral(name) for name in names):
        return
    first = np.array([numerals.number(name, ".") or numerals.number(name, ",") or 0.0 for name in names])
    below = table.numbers[:100, numeric[-len(names) :]]
    low = np.nanmin(below, 0)
    high = np.nanmax(below, 0)
    alike = (np.abs(first - (low + high) / 2) <= high - low).mean() >= 0.75
    in_order = (np.diff(first) > 0).all() and (len(first) > 5 or not (first % 1).any())
    if alike and not in_order and not set(named) & set(table.header):
        raise InputError(
            f"It seems to have no header, since its first line holds numbers like the rest: {listing(names, 3)}. "
            "Add a line of names. If these are the names, list them in variables=."
        )


def _rows_of_another_kind(table: Table) -> list[int]:
    """The last rows, if they hold numbers about the columns, such as detection limits.

    They are known by their labels, or by an empty line above and labels without the digit that all others have.
    """
    stubs = table.stubs
    last = range(len(stubs) - 1, max(len(stubs) - MOST_NOTES, len(stubs) * 3 // 4), -1)
    labelled = list(takewhile(lambda row: ABOUT_COLUMNS.fullmatch(stubs[row]), last))
    wordy = list(takewhile(lambda row: stubs[row] and not DIGIT.search(stubs[row]), last))
    if not wordy or len({stubs[row] for row in wordy}) < len(wordy):
        return labelled
    first = wordy[-1]
    is_apart = table.lines[first] > table.lines[first - 1] + 1 and (np.diff(table.lines[:first]) == 1).mean() > 0.9
    return wordy if is_apart and all(map(DIGIT.search, stubs[:first])) else labelled


def without_notes(table: Table, named: Collection[str]) -> Table:
    """Leave out rows of text under the header, and footnotes. Then every line must be as long as the header."""
    texts = table.texts
    is_text = table.text_columns()
    stubs = table.stubs
    ends = texts[(texts["row"] < MOST_NOTES) | (texts["row"] >= len(stubs) - MOST_NOTES)]
    labels = texts[is_text[texts["column"]]]
    recurring = set(labels["row"][labels.duplicated(["column", "text"], keep=False)])
    filled = (table.numbers == table.numbers).sum(1) if len(ends) else np.zeros(len(stubs))
    data_labels = labels["text"][filled[labels["row"]] > (~is_text).sum() / 2]
    most_words = max((text.count(" ") for text in data_labels), default=0)

    def is_note(row: int) -> bool:
        own = ends[ends["row"] == row]
        if stubs[row] in named or own.empty:
            return False
        if (~is_text[own["column"]]).sum() > filled[row]:  # text where the other rows have numbers
            return row not in recurring
        text = own["text"].iloc[0]
        sparse = filled[row] <= (~is_text).sum() / 2 or table.lines[row] in table.uneven
        return sparse and row not in recurring and bool(FOOTNOTE.match(text) or text.count(" ") > most_words)

    def run(rows: Iterable[int]) -> list[int]:
        return [row for row in takewhile(lambda row: is_note(row) or stubs[row] in named, rows) if is_note(row)]

    top = run(range(len(stubs)))
    bottom = run(reversed(range(len(stubs))))
    if len(top) == len(stubs) or is_text.all():
        top = bottom = []
    for rows, what in ((top, "under the header, such as units or descriptions"), (bottom[::-1], "under the data")):
        if rows:
            lines = ", ".join(map(str, table.lines[rows]))
            text = ends["text"][ends["row"] == rows[0]].iloc[-1]
            warn(
                f"Text {what}, was skipped: line{'s' * (len(rows) > 1)} {lines}, with {text[:60]!r}. "
                "Remove it from the file to confirm.",
                DataWarning,
            )
    table = table.without(rows=top + bottom)
    others = _rows_of_another_kind(table)[::-1]
    if others:
        names = [table.stubs[row] for row in others]
        warn(f"{plural('Row', names, 'is')} under the data, unlike the other rows, and so set aside.", DataWarning)
        table = table.without(rows=others)
    for line in table.lines[np.isin(table.lines, list(table.uneven))][:1]:
        raise InputError(f"Line {line} has {table.uneven[line]} fields, but the header has {len(table.header)}.")
    return table


def annotations(table: Table, named: Collection[str]) -> list[int]:
    """In a table of genes by samples, the columns that describe the genes."""
    described = [row for row, stub in enumerate(table.stubs) if stub in named]
    texts = table.texts[~table.texts["row"].isin(described)]
    is_text = np.bincount(texts["column"], minlength=len(table.header)) > (table.numbers == table.numbers).sum(0)
    return [
        at
        for at, name in enumerate(table.header)
        if at and (is_text[at] or ANNOTATION.fullmatch(name) or FLAG.fullmatch(name))
    ]


def without_flagged(table: Table) -> Table:
    """In a table of proteins by samples, leave out the decoys and the contaminants, and the columns that mark them."""
    columns = [at for at, name in enumerate(table.header) if at and FLAG.fullmatch(name)]
    marks = table.texts[table.texts["column"].isin(columns) & table.texts["text"].str.lower().isin(["+", "true"])]
    stubs = table.stubs
    rows = sorted({*marks["row"], *(row for row, stub in enumerate(stubs) if FLAGGED.fullmatch(stub))})
    if not rows:
        return table
    if stubs[-1].lower() == "total":  # it counts those too, so it could no longer be recognised as a sum
        rows.append(len(stubs) - 1)
    names = [stubs[row] for row in rows]
    warn(f"{plural('Row', names, 'is')} marked as a decoy, a contaminant or the like, and so set aside.", DataWarning)
    return table.without(rows, columns)


def genes_by_samples(table: Table, roles: Collection[str]) -> Table:
    """Transpose a table, without the columns that are not samples and the rows that are not genes."""
    stubs = table.stubs
    if "" in stubs:
        raise InputError(f"Line {table.lines[stubs.index('')]} has values but no name.")
    unassigned = [row for row, stub in enumerate(stubs) if UNASSIGNED.fullmatch(stub) and stub not in roles]
    if unassigned:
        names = [stubs[row] for row in unassigned]
        warn(f"{plural('Row', names, 'counts')} reads that belong to no gene. Such rows were set aside.", DataWarning)
    found = annotations(table, roles)
    if found:
        names = [table.header[at] for at in found]
        warn(
            f"{plural('Column', names, 'describes')} the variables. Such a column is no sample, and was set aside.",
            DataWarning,
        )
    return table.without(rows=unassigned).transposed(found)
