import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from jaxmc import JaxmcError
from jaxmc.readers.tsplib import read_tsplib

MATRIX = [[0, 1, 2, 3], [1, 0, 4, 5], [2, 4, 0, 6], [3, 5, 6, 0]]


def explicit(layout, numbers, kind="TSP"):
    return (
        f"NAME: four\nTYPE: {kind}\nDIMENSION: 4\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_FORMAT: {layout}\n"
        f"EDGE_WEIGHT_SECTION\n{numbers}\nEOF\n"
    )


def points(kind, *cities):
    lines = "".join(f"{number} {city}\n" for number, city in enumerate(cities, 1))
    return (
        f"COMMENT : Grötschel\nTYPE : TSP\nDIMENSION : {len(cities)}\nEDGE_WEIGHT_TYPE : {kind}\n"
        f"NODE_COORD_SECTION\n{lines}EOF\n"
    )


TRIANGLE = points("EUC_2D", "0 0", "30 0", "30 40")
UPPER = explicit("UPPER_ROW", "1 2 3\n4 5\n66")
ASYMMETRIC = "9999 1 2 3\n7 9999 4 5\n2 4 9999 6\n3 5 6 9999"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tsplib") / "cities.tsp"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_tsplib(path)

    return read


@pytest.mark.parametrize(
    ("layout", "numbers"),
    [
        ("FULL_MATRIX", "0 1 2 3 1 0\n4 5 2 4 0 6 3 5 6 0"),
        ("UPPER_ROW", "1 2 3 4 5 6"),
        ("LOWER_ROW", "1 2 4 3 5 6"),
        ("UPPER_COL", "1 2 4 3 5 6"),
        ("LOWER_COL", "1 2 3 4 5 6"),
        ("UPPER_DIAG_ROW", "0 1 2 3 0 4 5 0 6 0"),
        ("LOWER_DIAG_ROW", "0 1 0 2 4 0 3 5 6 0"),
        ("UPPER_DIAG_COL", "0 1 0 2 4 0 3 5 6 0"),
        ("LOWER_DIAG_COL", "0 1 2 3 0 4 5 0 6 0"),
    ],
)
def test_layouts(read, layout, numbers):
    problem = read(explicit(layout, numbers))
    assert problem.distances.tolist() == MATRIX
    assert (problem.name, problem.coordinates, problem.symmetric) == ("four", None, True)


def test_asymmetric(read):
    problem = read(explicit("FULL_MATRIX", ASYMMETRIC, "ATSP"))
    assert problem.distances[:2].tolist() == [[0, 1, 2, 3], [7, 0, 4, 5]]
    assert not problem.symmetric


@pytest.mark.parametrize(
    ("kind", "city", "distance"),
    [
        ("EUC_2D", "1.5 2", 3),
        ("EUC_3D", "2 3 -6", 7),
        ("MAN_2D", "1.25 -1.25", 3),
        ("MAN_3D", "1.4 1.4 -1.4", 4),
        ("MAX_2D", "1 -4.5", 5),
        ("MAX_3D", "1 2 -6.4", 6),
        ("CEIL_2D", "1 1", 2),
        ("CEIL_2D", "3 4", 5),
        ("ATT", "30 10", 10),
        ("ATT", "30 11", 11),
        ("GEO", "0 -1.50", 205),  # 1°50' of the equator is 204.1 km
    ],
)
def test_rounding(read, kind, city, distance):
    origin = " ".join("0" for _ in city.split())
    assert read(points(kind, origin, city)).distances.tolist() == [[0, distance], [distance, 0]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_editors_save_it(read, encoding):
    text = TRIANGLE.replace("1 0 0\n2 30 0", "2\t30\t0\n\n1 0 0").replace("EOF\n", "").replace("\n", " \r\n")
    problem = read(text, encoding)
    assert problem.distances.tolist() == [[0, 30, 50], [30, 0, 40], [50, 40, 0]]
    assert (problem.name, problem.coordinates.tolist()) == ("cities", [[0, 0], [30, 0], [30, 40]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRIANGLE.replace("3 30 40\n", ""), "line 7.*2 cities.*cut short"),
        (UPPER.replace("66\n", ""), "line 8.*5 distances.*cut short"),
        (UPPER.replace("66", "6 7"), "line 9.*7 distances"),
        (UPPER.replace("66", "6.5"), "line 9.*whole number.*'6.5'"),
        (TRIANGLE.replace("30 40", "30 4,5"), "line 8.*'4,5'"),
        (TRIANGLE.replace("30 40", "30 nan"), "line 8.*'nan'"),
        (TRIANGLE.replace("3 30", "2 30"), "line 8: city 2 is repeated"),
        (TRIANGLE.replace("EUC_2D", "EUC_3D"), "line 6.*3 coordinates"),
        (TRIANGLE.replace("EUC_2D", "XRAY1"), "line 4.*'XRAY1' is not supported"),
        (TRIANGLE.replace(": TSP", ": CVRP\nCAPACITY: 5"), "line 2.*'CVRP' is not supported"),
        (TRIANGLE.replace("EOF", "FIXED_EDGES_SECTION\n1 2\n-1"), "line 9.*FIXED_EDGES_SECTION.*not supported"),
        (TRIANGLE.replace(": 3", ": 10001"), "line 3.*limit of 10,000"),
        (explicit("FULL_MATRIX", ASYMMETRIC), "line 2.*cities 1 and 2.*ATSP"),
        (explicit("UPPER_ROW", "1 2 3 4 5 6", "ATSP"), "line 5.*FULL_MATRIX"),
        ("\n1,2\n", "line 2: expected a TSPLIB keyword"),
    ],
    ids=lambda value: value if value.startswith("line") else "",
)
def test_errors(read, text, message):
    with pytest.raises(JaxmcError, match=message):
        read(text)


@pytest.mark.parametrize("text", [TRIANGLE, UPPER], ids=["points", "matrix"])
def test_a_cut_anywhere_in_the_data_is_noticed(read, text):
    for end in range(text.index("\nEOF") + 1):
        with pytest.raises(JaxmcError):
            read(text[:end])


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    st.sampled_from([TRIANGLE, UPPER, points("GEO", "1 2", "3 4")]),
    st.integers(0, 140),
    st.integers(0, 20),
    st.text(max_size=3) | st.sampled_from(["\n", "-", "1e400", "9" * 25, "\nEOF\n", "\nDISPLAY_DATA_SECTION\n"]),
)
def test_any_damage_gives_a_result_or_an_error(read, text, start, length, piece):
    with contextlib.suppress(JaxmcError):
        distances = read(text[:start] + piece + text[start + length :]).distances
        assert distances.dtype == np.int64
        assert (distances == distances.T).all()


def shortest_tour(distances):
    """The exact optimum, by integer programming with subtours cut off as they appear."""
    size = len(distances)
    i, j = np.triu_indices(size, 1)
    constraints = [optimize.LinearConstraint([(i == city) | (j == city) for city in range(size)], 2, 2)]
    while True:
        best = optimize.milp(
            distances[i, j], constraints=constraints, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0}
        )
        used = best.x > 0.5
        count, loop = sparse.csgraph.connected_components(
            sparse.csr_array((best.x[used], (i[used], j[used])), shape=(size, size)), directed=False
        )
        if count == 1:
            return distances[i, j][used].sum()
        inside = [(loop[i] == label) & (loop[j] == label) for label in range(count)]
        constraints.append(optimize.LinearConstraint(inside, ub=np.bincount(loop) - 1))


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("gr17", 2085), ("ulysses22", 7013), ("bayg29", 1610), ("bays29", 2020), ("att48", 10628), ("berlin52", 7542)],
)
def test_published_optima(shared_data, name, optimum):
    assert shortest_tour(read_tsplib(shared_data / "tsplib" / f"{name}.tsp").distances) == optimum


def test_public_files(shared_data):
    problems = {path.stem: read_tsplib(path) for path in (shared_data / "tsplib").glob("*.tsp")}
    for name, problem in problems.items():
        assert name.endswith(str(len(problem.distances)))
        assert (problem.distances == problem.distances.T).all()
    cities = np.arange(442)
    assert problems["pcb442"].distances[cities, np.roll(cities, 1)].sum() == 221440
    assert problems["bayg29"].coordinates[-1].tolist() == [360, 1980]
    assert problems["si175"].distances[0, :3].tolist() == [0, 113, 189]
