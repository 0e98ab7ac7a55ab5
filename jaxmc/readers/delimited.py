"""A table in a text file: find the separator and the header, and read the lines below it with pandas."""

import io
import re
import warnings
from functools import cache, partial

import numpy as np
import pandas

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.columns import LABEL_NAME, OUTLINE, PADDING, Column, Loaders, as_cell, check_cell_count, is_number
from jaxmc.readers.layout import Layout, Row, fits

_END = "\x1e"  # a last cell for each row, since pandas fills a short row without a word
_TITLE = re.compile(r"(?i)[^(\[]*(\w \w|data|results|table|:$)[^(\[]*")  # brackets would hold a column's unit
# Before pandas 3.1, its default converter may miss the last digit.
_EXACT = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pandas.__version__) < "3.1.0" else {}


def text_columns(text: str, source: str, delimiter: str | None, header_row: int | None, decimal: str | None) -> Loaders:
    """pandas' numbers are kept where the rules of `parse_column` could give no others. The rest go to those rules."""
    if declared := re.match(r'(?i)"?sep=([\t !#-~])"?[^\S\n]*(?=\n)', text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    layout = _layout(text, source, delimiter, header_row)
    lines = _data_lines(text, layout)
    names = layout.names(layout.header)
    are_pairs = len(names) == 1 and all(re.fullmatch(r" *-?\d+,(0|[1-9]\d*) *", line) for line in lines.iloc[:200])
    if are_pairs and len(lines) and not (decimal or header_row) and _TITLE.fullmatch(names[0][:200]):
        raise JaxmcError(
            f"{layout.where} {layout.header}: {names[0]!r} could be a title over two columns that have no header, or "
            "the name of one column with decimal commas. Add a header below it, or pass decimal=','."
        )
    check_cell_count(len(lines) * len(names), source)
    mark = decimal or ("," if layout.delimiter != "," and layout.decimal_marks() == {","} else ".")
    words = dict.fromkeys(set(range(len(names))) - set(layout.numeric), object)
    gaps = dict.fromkeys(layout.numeric, ["", "NA"]) | {len(names): [_END]}
    data = _read(lines, layout.delimiter, range(len(names) + 1), dtype=words, na_values=gaps, decimal=mark)
    layout.check(data, uneven=_rows(lines[data.pop(len(names)).notna()], layout.delimiter))
    leads = [lead for lead in {layout.delimiter, *'\n\t "'} if lead in text]  # what may stand before a cell
    file_has = cache(lambda pattern: bool(re.search(pattern, text)))

    def is_doubtful(column: int, values: np.ndarray) -> bool:
        """Whether the column may have another decimal mark, or labels that have become one number."""
        if values.dtype.kind == "i":
            return any(file_has(rf"{re.escape(lead)}0\d(?!:)") for lead in leads) and not data[column].is_unique
        sample = [str(row[column]) for row in layout.sample.values()]
        is_outline = all(map(OUTLINE.fullmatch, sample)) and file_has(r"\.10(?!\d)")
        has_codes = values.max() >= 2**53 or any(re.fullmatch(r"0\d+|\d+E\d+", cell) for cell in sample)
        may_be_labels = (is_outline or has_codes or LABEL_NAME.search(names[column])) and not data[column].is_unique
        marks = set(decimal or layout.decimal_marks(sample, has_whole_numbers=(values == values.round()).any()))
        return bool(may_be_labels) or marks != {mark}

    def load(column: int, as_text: bool) -> Column | np.ndarray:
        values = data[column].to_numpy()
        if not as_text and values.dtype.kind in "if" and np.isfinite(values).all() and not is_doubtful(column, values):
            return values
        written = data if column in words else _read(lines, layout.delimiter, range(column, column + 1))
        return layout.column(names[column], written[column])

    return [(name, partial(load, column)) for column, name in enumerate(names) if name]


def _layout(text: str, source: str, delimiter: str | None, header_row: int | None) -> Layout:
    """The first rows, under the delimiter that finds a header and leaves the most cells as numbers."""
    num_lines = (header_row or 1) + min(30 + text.count("\n", 0, 50_000), 2000)  # fewer if they are long
    start = "\n".join(text[:4_000_000].split("\n", num_lines)[:num_lines])

    def under(mark: str) -> Layout:
        lines = _lines(start, mark).dropna().loc[header_row:].iloc[:250]
        layout = Layout(_rows(lines, mark), mark, source, header_row)
        if not layout.possible_headers() and (header := _over_row_labels(layout, lines)):
            header.insert(0, "")
        return layout

    if delimiter:
        return under(delimiter)
    marked = [layout for layout in map(under, filter(start.__contains__, "\t;,")) if len(layout.usual) > 1]
    marked.sort(key=lambda layout: (-layout.numeric_share, -len(layout.rows)))
    # A wrong delimiter leaves quotation marks where none can stand, or neither numbers nor a first row that fits.
    likely = [layout for layout in marked if not _lines(start, layout.delimiter).loc[:3].isna().any()]
    likely = [layout for layout in likely if layout.numeric or fits(layout.rows[min(layout.rows)], layout.usual)]
    if layout := next(filter(Layout.possible_headers, likely), None):
        return layout
    spaced, lone = under(" "), under("\x1f")
    if spaced.numeric or (not marked and all(fits(row, spaced.usual) for row in spaced.rows.values())):
        likely.append(spaced)
    layouts = likely + marked + ([lone] if lone.numeric or not marked else [])
    return next(filter(Layout.possible_headers, layouts), layouts[0])


def _over_row_labels(layout: Layout, lines: pandas.Series) -> Row | None:
    """The header of R's write.table, which is one name short because each row begins with a label of its own."""
    first = next((number for number, row in layout.plain.items() if len(row) == len(layout.usual)), 0)
    above = max((number for number in layout.plain if number < first), default=0)
    header = layout.plain.get(above, [])
    labels = [str(row[0]) for number, row in layout.plain.items() if number >= first]
    if not above or len(header) != len(layout.usual) - 1 or any(map(is_number, header)) or len({*labels}) < len(labels):
        return None
    # Unquoted, a label could be the first half of 1,5 or 1 234, or the first word of a name.
    are_counts = all(map(str.isdecimal, labels)) and labels == sorted(labels, key=float) and not is_number(lines[first])
    are_names = len(header) > 1 and layout.numeric[:1] == [1]
    are_quoted = lines[above][0] == lines[first][0] == '"'
    return header if are_quoted or (layout.delimiter != "," and (are_counts or are_names)) else None


def _lines(text: str, delimiter: str) -> pandas.Series:
    """The text of each row by the number of its first line, or None where a quotation mark is unclosed or misplaced."""
    text = text.replace("\0", "\u200b")  # pandas would end the cell there; this is padding too
    if delimiter == " ":
        text = re.sub("(?m)^ *# +", "#", text.replace("\t", " "))  # or else "#" would be a cell
    mark = re.escape(delimiter)
    if '"' not in text or re.fullmatch(rf'(?:[^"]*+(?<![^\n{mark}])"[^"\n]*+"(?![^\n{mark}]))*+[^"]*+', text):
        lines = text.split("\n")  # several times faster, and enough for tidy quotation marks
        return pandas.Series(np.fromiter(lines, object), range(1, len(lines) + 1), object, copy=False)
    cell = rf' *+(?:"[^"]*+(?:""[^"]*+)*+"(?: *+(?=[{mark}\n]))?|(?!")[^{mark}\n]*+)'
    lines = re.split(rf"({cell}(?:{mark}{cell})*+)\n|.*\n", text + "\n")[1::2]
    return pandas.Series(lines, np.cumsum([1] + [1 + (line or "").count("\n") for line in lines[:-1]]), object)


def _data_lines(text: str, layout: Layout) -> pandas.Series:
    """Those below the header, without comments, blank lines and the empty rows at the end."""
    lines = _lines(text, layout.delimiter)
    for number in lines.index[lines.isna()]:
        raise JaxmcError(f"{layout.where} {number}: a quotation mark is unclosed or misplaced. Mend or double it.")
    header = layout.rows[layout.header]
    padding = layout.delimiter + PADDING + '"' * (len(header) > 1)  # pandas writes a lone missing value as ""
    lines = lines.loc[layout.header + 1 : next(n for n, line in lines.iloc[::-1].items() if line.strip(padding))]
    spaces = " " if layout.delimiter == "\t" else " \t"
    odd = [i for i, line in enumerate(lines.tolist()) if line[:1] in " \t#" and line.lstrip(spaces)[:1] in "#"]
    rows = _rows(lines.iloc[odd], layout.delimiter)
    # In a first column of numbers "#" comments a row out; among text it may begin a label.
    struck = [n for n, row in rows.items() if 0 in layout.numeric and re.match(r"#[-+. \d]", str(row[0]))]
    return lines.drop(struck + [number for number, row in rows.items() if not fits(row, header)])


def _rows(lines: pandas.Series, delimiter: str) -> dict[int, Row]:
    width = 1 + max((len(line.split(delimiter.strip(" ") or None)) for line in lines), default=0)
    check_cell_count(len(lines) * width, "The file")
    table = _read(lines, delimiter, range(width)).to_numpy().tolist()
    return {n: list(map(as_cell, row[: row.index(_END) or 1])) for n, row in zip(lines.index, table, strict=True)}


def _read(lines: pandas.Series, delimiter: str, columns: range, **conversion: object) -> pandas.DataFrame:
    """These cells of these lines, as they are written unless pandas is given options for their conversion."""
    header = delimiter.join(map(str, range(columns.stop)))  # or else the first row would set the width
    content = io.BytesIO(f"{delimiter}{_END}\n".join([header, *lines.tolist(), ""]).encode())
    options = {"header": 0, "names": range(columns.stop), "usecols": columns, "index_col": False, "dtype": object}
    options |= {"sep": r"\s+"} if delimiter == " " else {"sep": delimiter, "skipinitialspace": True}
    with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):  # `load` reads it as written
        return pandas.read_csv(content, keep_default_na=False, **options | conversion | _EXACT).set_axis(lines.index)
