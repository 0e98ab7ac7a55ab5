"""Travelling salesman problems in the format of TSPLIB (G. Reinelt, "TSPLIB 95")."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.readers.files import FilePath, decode, quote, read_unpacked

MAX_CITIES = 10_000

_MAX_DISTANCE = 1e14  # so that the length of any tour fits in int64
_MAX_COORDINATE = 1e13
_KEYWORD_LINE = re.compile(r"^[^\S\n]*([A-Za-z_]\w*)[^\S\n]*:?(.*)", re.MULTILINE)
_SECTIONS = ("NODE_COORD_SECTION", "EDGE_WEIGHT_SECTION", "DISPLAY_DATA_SECTION")
_FIELDS = ("NAME", "TYPE", "DIMENSION", "EDGE_WEIGHT_TYPE", "EDGE_WEIGHT_FORMAT")
_IGNORED = ("COMMENT", "NODE_COORD_TYPE", "DISPLAY_DATA_TYPE")

# Which triangle each layout fills row by row, and whether with its diagonal. By symmetry, the columns of one triangle
# are the rows of the other.
_TRIANGLES = {
    "UPPER_ROW": ("upper", False),
    "LOWER_COL": ("upper", False),
    "UPPER_DIAG_ROW": ("upper", True),
    "LOWER_DIAG_COL": ("upper", True),
    "LOWER_ROW": ("lower", False),
    "UPPER_COL": ("lower", False),
    "LOWER_DIAG_ROW": ("lower", True),
    "UPPER_DIAG_COL": ("lower", True),
}


@dataclass(frozen=True, eq=False)
class TsplibProblem:
    """A travelling salesman problem, with its cities numbered from 0, as `read_tsplib` gives it.

    Attributes:
        name: the file's NAME, or else its stem.
        distances: the int64 cost of going from city i to city j, with 0 on the diagonal.
        coordinates: a row for each city, from the display data or else the node coordinates; None without either.
        symmetric: whether every distance is the same both ways.

    Example:
        >>> import jaxmc
        >>> lines = ["DIMENSION: 3", "EDGE_WEIGHT_TYPE: EUC_2D", "NODE_COORD_SECTION", "1 0 0", "2 3 0", "3 0 4", "EOF"]
        >>> with open("triangle.tsp", "w") as file:
        ...     for line in lines:
        ...         print(line, file=file)
        >>> problem = jaxmc.read_tsplib("triangle.tsp")
        >>> print(problem.name, problem.symmetric, problem.coordinates.shape)
        triangle True (3, 2)
    """

    name: str
    distances: np.ndarray
    coordinates: np.ndarray | None
    symmetric: bool


@validation.strict_keywords
def read_tsplib(path: FilePath) -> TsplibProblem:
    """Read a TSPLIB file of type TSP or ATSP, with at most 10,000 cities and 100 MB.

    Distances are an EXPLICIT matrix in any layout, or follow TSPLIB's rounding rules for EUC_2D, EUC_3D, MAN_2D,
    MAN_3D, MAX_2D, MAX_3D, CEIL_2D, GEO and ATT. Anything else is an error that names the line.

    Args:
        path: the file, which may be compressed with gzip, bzip2, xz or zip.

    Returns:
        A `TsplibProblem`, which `jaxmc.models.travelling_salesman` takes.

    Example:
        >>> import jaxmc
        >>> lines = ["DIMENSION: 3", "EDGE_WEIGHT_TYPE: EUC_2D", "NODE_COORD_SECTION", "1 0 0", "2 3 0", "3 0 4", "EOF"]
        >>> with open("triangle.tsp", "w") as file:
        ...     for line in lines:
        ...         print(line, file=file)
        >>> problem = jaxmc.read_tsplib("triangle.tsp")
        >>> problem.distances.tolist()
        [[0, 3, 4], [3, 0, 5], [4, 5, 0]]

    References:
        Reinelt (1991), TSPLIB: a traveling salesman problem library.
    """
    _, content = read_unpacked(path)
    file = _File(str(path), decode(content, path, errors="replace"))
    size = file.dimension()
    kind = file.choice("EDGE_WEIGHT_TYPE", ["EXPLICIT", *_METRICS])
    if kind == "EXPLICIT":
        distances = _explicit(file, size)
        coordinates = _points(file, "NODE_COORD_SECTION", size) if "NODE_COORD_SECTION" in file.entries else None
    else:
        if "EDGE_WEIGHT_SECTION" in file.entries:
            raise file.error("EDGE_WEIGHT_SECTION", f"a matrix needs EDGE_WEIGHT_TYPE: EXPLICIT, not {kind}")
        coordinates = _points(file, "NODE_COORD_SECTION", size, 3 if kind.endswith("3D") else 2)
        distances = np.empty((size, size), np.int64)
        for city, point in enumerate(coordinates):
            distances[city] = _METRICS[kind](point, coordinates)
    if "DISPLAY_DATA_SECTION" in file.entries:
        coordinates = _points(file, "DISPLAY_DATA_SECTION", size, 2)
    if file.stops_mid_line:
        raise file.error(file.last_line, "the last number may be cut short. If it is whole, add a line that says EOF")
    np.fill_diagonal(distances, 0)
    symmetric = kind != "EXPLICIT" or np.array_equal(distances, distances.T)
    if not symmetric and file.problem_type() == "TSP":
        i, j = np.argwhere(distances != distances.T)[0] + 1
        raise file.error("TYPE", f"TSP is symmetric, but cities {i} and {j} have two distances. Write TYPE: ATSP")
    for array in (distances, coordinates):
        if array is not None:
            array.flags.writeable = False
    name = file.entries["NAME"].value if "NAME" in file.entries else ""
    return TsplibProblem(name or Path(path).stem, distances, coordinates, symmetric)


@dataclass(frozen=True)
class _Entry:
    line: int
    value: str  # of a section: all its text, from the keyword's own line on


class _File:
    """A file's keywords, each with its line and value."""

    def __init__(self, source: str, text: str) -> None:
        self.source = source
        self.entries: dict[str, _Entry] = {}
        self.last_line = text.rstrip().count("\n") + 1
        if not text.strip():
            raise JaxmcError(f"{source} is empty; expected a TSPLIB file.")
        line, start, keyword, value = 1, 0, "", ""
        for match in _KEYWORD_LINE.finditer(text + "\nEOF"):
            between = text[start : match.start()]
            if keyword in _SECTIONS:
                self._add(keyword, line, value + between)
            elif between.strip():
                raise self.error(line + between[: -len(between.lstrip())].count("\n"), "expected a TSPLIB keyword")
            line += between.count("\n")
            keyword, value, start = match[1].upper(), match[2], match.end()
            if keyword == "EOF":
                self.stops_mid_line = match.start() > len(text) and not text[-1].isspace()
                break
            if keyword in _FIELDS:
                self._add(keyword, line, value.strip())
            elif keyword not in _SECTIONS + _IGNORED:
                cause = "is not supported" + ", or the file is cut short" * (line == self.last_line)
                raise self.error(line, f"{quote(match[1])} {cause}; expected {', '.join(_FIELDS + _SECTIONS)}")

    def _add(self, keyword: str, line: int, value: str) -> None:
        if keyword in self.entries:
            raise self.error(line, f"{keyword} was already given on line {self.entries[keyword].line}")
        self.entries[keyword] = _Entry(line, value)
        if keyword == "TYPE":
            self.problem_type()
        if keyword == "DIMENSION":
            self.dimension()

    def error(self, place: int | str, cause: str) -> JaxmcError:
        line = self.entries[place].line if isinstance(place, str) else place
        return JaxmcError(f"{self.source}, line {line}: {cause}.")

    def entry(self, keyword: str) -> _Entry:
        if keyword not in self.entries:
            raise self.error(self.last_line, f"the file ends with no {keyword}; it may be cut short")
        return self.entries[keyword]

    def choice(self, keyword: str, choices: list[str]) -> str:
        value = self.entry(keyword).value.upper()
        word = value.split()[0] if value else ""  # a remark may follow, as in "TSP (M.~Hofmeister)"
        if word not in choices:
            raise self.error(keyword, f"{keyword} {quote(word)} is not supported; expected {', '.join(choices)}")
        return word

    def problem_type(self) -> str | None:
        return self.choice("TYPE", ["TSP", "ATSP"]) if "TYPE" in self.entries else None

    def dimension(self) -> int:
        value = self.entry("DIMENSION").value
        if not re.fullmatch("[0-9]{1,30}", value) or not 2 <= int(value) <= MAX_CITIES:
            raise self.error("DIMENSION", f"DIMENSION is {quote(value)}; expected 2 to the limit of {MAX_CITIES:,}")
        return int(value)

    def numbers(self, line: int, text: str, limit: float, whole: bool = False) -> np.ndarray:
        words = text.split()
        try:
            values = np.array(words, dtype=np.float64)
        except ValueError:
            values = np.array([_float_or_nan(word) for word in words])
        for index in np.flatnonzero(~(abs(values) <= limit) | (whole & (values != np.floor(values))))[:1]:
            kind = "a whole number" if whole else "a number"
            raise self.error(line, f"expected {kind} within ±{limit:.0e}; got {quote(words[index])}")
        return values

    def lines(self, section: str) -> list[tuple[int, str]]:
        entry = self.entry(section)
        return [(line, text) for line, text in enumerate(entry.value.split("\n"), entry.line) if text.strip()]

    def check_count(self, section: str, found: int, expected: int, what: str) -> None:
        if found != expected:
            cause = "the file is cut short" if found < expected else "DIMENSION or the layout is wrong"
            last = max((line for line, _ in self.lines(section)), default=self.entries[section].line)
            raise self.error(last, f"{section} ends after {found:,} {what}, and {expected:,} were expected; {cause}")


def _float_or_nan(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


def _points(file: _File, section: str, size: int, axes: int | None = None) -> np.ndarray:
    lines = file.lines(section)
    file.check_count(section, len(lines), size, "cities")
    axes = axes or (3 if len(lines[0][1].split()) == 4 else 2)
    points = np.full((size, axes), np.nan)
    for line, text in lines:
        city, *point = file.numbers(line, text, _MAX_COORDINATE)
        if len(point) != axes:
            raise file.error(line, f"expected a city and {axes} coordinates; got {quote(text)}. It may be cut short")
        if city % 1 or not 1 <= city <= size or not np.isnan(points[int(city) - 1, 0]):
            raise file.error(line, f"city {city:g} is repeated or out of range; expected each of 1 to {size} once")
        points[int(city) - 1] = point
    return points


def _explicit(file: _File, size: int) -> np.ndarray:
    layouts = ["FULL_MATRIX"] if file.problem_type() == "ATSP" else ["FULL_MATRIX", *_TRIANGLES]
    layout, section = file.choice("EDGE_WEIGHT_FORMAT", layouts), "EDGE_WEIGHT_SECTION"
    rows = [file.numbers(line, text, _MAX_DISTANCE, whole=True) for line, text in file.lines(section)]
    values = np.concatenate([[], *rows]).astype(np.int64)
    if layout == "FULL_MATRIX":
        file.check_count(section, len(values), size * size, "distances")
        return values.reshape(size, size)
    triangle, diagonal = _TRIANGLES[layout]
    file.check_count(section, len(values), size * (size + (1 if diagonal else -1)) // 2, "distances")
    lower = np.tri(size, k=0 if diagonal else -1, dtype=bool)
    distances = np.zeros((size, size), np.int64)
    distances[lower if triangle == "lower" else lower.T] = values
    return distances + distances.T


def _nearest(values: np.ndarray) -> np.ndarray:
    """TSPLIB's nint rounds halves up, where NumPy's rounds them to even."""
    return np.floor(values + 0.5)


def _squared(point: np.ndarray, others: np.ndarray) -> np.ndarray:
    return sum(((others[:, axis] - point[axis]) ** 2 for axis in range(len(point))), np.zeros(()))


def _geographical(point: np.ndarray, others: np.ndarray) -> np.ndarray:
    def radians(degrees_minutes: np.ndarray) -> np.ndarray:
        # The manual rounds the degrees, but the published optima need them truncated, and this short value of pi.
        degrees = np.trunc(degrees_minutes)
        return 3.141592 * (degrees + 5.0 * (degrees_minutes - degrees) / 3.0) / 180.0

    (latitude, longitude), (latitudes, longitudes) = radians(point), radians(others).T
    q1, q2, q3 = np.cos(longitude - longitudes), np.cos(latitude - latitudes), np.cos(latitude + latitudes)
    return np.floor(6378.388 * np.arccos(np.clip(0.5 * ((1 + q1) * q2 - (1 - q1) * q3), -1, 1)) + 1)


_METRICS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    **dict.fromkeys(["EUC_2D", "EUC_3D"], lambda a, b: _nearest(np.sqrt(_squared(a, b)))),
    **dict.fromkeys(["MAN_2D", "MAN_3D"], lambda a, b: _nearest(abs(a - b).sum(axis=1))),
    **dict.fromkeys(["MAX_2D", "MAX_3D"], lambda a, b: _nearest(abs(a - b).max(axis=1))),
    "CEIL_2D": lambda a, b: np.ceil(np.sqrt(_squared(a, b))),
    "ATT": lambda a, b: np.ceil(np.sqrt(_squared(a, b) / 10)),
    "GEO": _geographical,
}
