"""Which line of a header labels the columns of a table, and where one label ends.

A label is a column's name with any unit, such as "frequency [GHz]". A header holds titles and
prose too, so every way to read it as labels is tried, and the reader judges each by the values.
"""

import re
from collections.abc import Callable, Iterator, Sequence

from ..containers.part import Part, held
from ..labels import Label, parse_label
from ..text import INDEX, multipole_column
from .reading import Table

_DESCRIBED = re.compile(r"(?i)(?:\bcol(?:umn)?\.?\s*#?|^|(?<=\s))(\d+)\s*(?:[=:)]|\.\s|-\s)\s*")
_NUMBERED = re.compile(r"(?i)\bcol(?:umn)?\.?\s*#?(\d+)\s+(?:is\s+)?")
_LEAD = re.compile(r"(?i)^(col(umn)?s?|fields?|format|names?)\s*(are|[:=])\s*")
# A word keeps what follows it in brackets, after "in" or after a slash, and a number its unit.
_WORD = re.compile(
    r'"[^"]*"|(?:\d[\d.]*\s(?=\w?Hz))?[^\s\[(]+(?:\s*\[.*?\]\S*|\s*\(.*?\)\S*|\s+(?:in|/)\s+\S+)*'
    r"|\[.*?\]|\(.*?\)"
)
_JOINING_WORDS = {"and", "vs", "vs.", "versus", "against", "of", "for", "the", "with", "from"}
_UNIT_CELL = re.compile(
    r"(?i)[\[(].*[\])]|\w?Hz|(1\s*/\s*)?[cmun\u00b5\u03bc]?m(\^?-1)?|microns?|dB|%|-*|none|1"
)


def _is_one_word(cell: str) -> bool:
    return " " not in parse_label(cell).name


def _with_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    bare = (unit.strip("[]()- ") for unit in units)
    return [f"{name} [{unit}]" if unit else name for name, unit in zip(names, bare, strict=True)]


def _from_ecsv(header: Sequence[str]) -> list[str]:
    """Astropy lists each column as `- {name: nu, unit: GHz, ...}`, on one line or on several."""
    text = "\n".join(header).partition("\ndatatype:")[2]
    entries = re.split(r"(?m)^- \{?name:", re.split(r"(?m)^(?:meta|schema):", text)[0])[1:]
    names = [re.split(r"[,\n}]", entry)[0].strip(" '\"") for entry in entries]
    units = [re.search(r"\bunit: *'?([^,\n}']*)|$", entry) for entry in entries]
    return _with_units(names, [unit[1] or "" for unit in units if unit])


def _from_descriptions(header: Sequence[str], width: int) -> list[str]:
    """From entries such as "Column 1 = frequency in GHz" or "2:EE". Some may be left out."""
    described: dict[int, str] = {}
    for line in header:
        parts = _DESCRIBED.split(line)
        parts = parts if len(parts) > 1 else _NUMBERED.split(line)
        for number, text in zip(parts[1::2], parts[2::2], strict=True):
            described[int(number)] = text.strip(" ,;")
    first = 0 if 0 in described else 1
    return [described.get(first + i, "") for i in range(width)]


def names_in(line: str) -> list[str]:
    """The words of a line that can name a column. Those such as Dl and uK^2 qualify them all."""
    words = re.findall(r"[^\s,;\"']+", re.sub(r"\[.*?\]|\(.*?\)|\d+\s*:", " ", line))
    return [word for word in words if not word.isdigit() and not parse_label(word).is_qualifier]


def _splittings(line: str) -> Iterator[list[str]]:
    """The cells of a line, under each way that they may be separated."""
    line = _LEAD.sub("", line)
    if line.startswith("|"):  # an IPAC table
        line = line[1:].removesuffix("|")
    separated = [re.split(mark, line) for mark in (r"\|", ";", ",", "\t", r"\s{2,}")]
    for cells in (*(cells for cells in separated if cells[1:]), _WORD.findall(line)):
        cells = [cell.strip(" \t,;\"'") for cell in cells]
        if not _JOINING_WORDS & {cell.lower() for cell in cells}:
            yield cells
    if not _JOINING_WORDS & {cell.lower() for cell in names_in(line)}:
        yield names_in(line)


def _readings(table: Table) -> Iterator[tuple[list[str], str]]:
    """Every way to read a label for each column, with its line, those nearest to the rows first."""
    yield _from_ecsv(table.header), ""
    units, counts = [""] * table.width, multipole_column(table.values) == 0
    for line in reversed(table.header):
        for cells in _splittings(line):
            while len(cells) > table.width and not cells[-1]:
                cells.pop()
            if counts and len(cells) == table.width - 1 and all(map(_is_one_word, cells)):
                cells = [INDEX, *cells]  # R and pandas leave their row numbers unnamed
            if len(cells) == table.width:
                yield _with_units(cells, units), line
                if all(map(_UNIT_CELL.fullmatch, cells)) and "".join(cells).strip("- "):
                    units = cells
    yield _from_descriptions(table.header, table.width), ""
    for line in table.header[-1:]:  # the last columns of a spreadsheet may be named, and empty
        if all(map(_is_one_word, cells := re.split("[,;]", line))):
            yield cells[: table.width], line


def row_of_labels(table: Table, score: Callable[[Sequence[Label]], int]) -> tuple[list[Label], str]:
    """A label for each column, which is empty where the header gives none, and their line.

    `score` counts the labels that the reader knows, and is 0 if the values belie them.
    """
    named = [(_with_units(table.names, table.units), "")]
    readings = named if table.names else [([""] * table.width, ""), *_readings(table)]
    labels, line = max(
        (
            ([*map(parse_label, cells)], line)
            for cells, line in readings
            if len(cells) == table.width
        ),
        key=lambda reading: score(reading[0]),
    )
    return labels, line or " ".join(label.text for label in labels)


def column_labels(table: Table, score: Callable[[Sequence[Label]], int]) -> list[Label]:
    """The labels of `row_of_labels`."""
    return row_of_labels(table, score)[0]


def with_named_columns(part: Part) -> Part:
    """A text of maps with an array for each column, as other formats have. Others are unchanged."""
    if part.format != "text":
        return part
    (values,) = part.load([(0, ())])
    values = values.T if len(values) < values.shape[1] else values
    labels = column_labels(
        Table(part, values), lambda labels: all(label.understood and label.name for label in labels)
    )
    names, units = [label.name for label in labels], [label.unit for label in labels]
    return held(part.where, "text", list(values.T), names=names, units=units)
