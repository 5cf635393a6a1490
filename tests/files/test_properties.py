"""Any valid file reads back equal. Any damage ends in InputError or a right read, in little memory."""

import tracemalloc
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from simtorch import Codebook
from simtorch.errors import InputError
from simtorch.files.arrays import open_arrays

# A deadline for each example would fail on a busy machine.
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


@contextmanager
def refused_or_read():
    tracemalloc.start()
    try:
        with suppress(InputError):
            yield
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@st.composite
def damage(draw, data):
    """A few bytes changed, dropped or added."""
    data = bytearray(data)
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data[start : start + draw(st.integers(0, 4))] = draw(st.binary(max_size=4))
    return bytes(data)


@st.composite
def tables(draw):
    """The lines of a table, its encoding, and the cell that it holds at 28 GHz."""
    degrees = np.array(draw(st.lists(st.integers(-1799, 1800), min_size=2, max_size=8, unique=True))) / 10
    decibels = draw(arrays.arrays(int, len(degrees), elements=st.integers(-3000, 0))) / 100
    cell = 10 ** (decibels / 20) * np.exp(1j * np.deg2rad(degrees))
    phases = {"Phase (°)": degrees, "ang_rad(S(2,1))": np.deg2rad(degrees), "S21 (deg)": degrees}
    levels = {"amp_dB": decibels, "Insertion loss [dB]": -decibels, "mag(S21)": abs(cell)}
    columns = dict(draw(st.sampled_from(list(each.items()))) for each in (phases, levels))
    if draw(st.booleans()):
        columns = {"Re(S21)": cell.real, "Im(S21)": cell.imag}
    extras = {
        "Bias (V)": np.arange(len(cell)) / 4,
        "S11 (dB)": decibels - 9,
        "Rotation angle (deg)": -degrees,
    }
    columns |= {name: extras[name] for name in draw(st.lists(st.sampled_from(list(extras)), unique=True))}
    if frequencies := draw(st.sampled_from([[], [28.0], [27.0, 28.0, 29.5]])):
        columns = {name: np.repeat(values, len(frequencies)) for name, values in columns.items()}
        columns["Freq [GHz]"] = np.tile(frequencies, len(cell))
    names = draw(st.permutations(list(columns)))
    separator, form = draw(st.sampled_from([",", ";", "\t", "|", "   "])), draw(st.sampled_from(["", ".15e"]))
    mark = draw(st.sampled_from(".," if separator in ";\t|" else "."))
    quote = draw(st.sampled_from(["{}", '"{}"']))
    lines = [*draw(st.sampled_from([[], ["Cell 2, measured"], ["# phase and amplitude", ""]]))]
    lines.append(separator.join(map(quote.format, names)))
    for row in zip(*map(columns.get, names), strict=True):
        lines.append(separator.join(format(value, form).replace(".", mark) for value in row))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines).encode(encoding), cell


def read_table(path, data):
    path.write_bytes(data)
    codebook = Codebook.read(path, carrier_frequency=28e9)
    return np.array(codebook.amplitudes) * np.exp(1j * np.array(codebook.phases))


@seeded
@given(tables())
def test_any_table_reads_back(path, table):
    np.testing.assert_allclose(read_table(path, table[0]), table[1], rtol=1e-9)


@seeded
@given(tables(), st.data())
def test_a_table_cut_short_keeps_the_codes_of_its_whole_rows(path, table, data):
    content, cell = table
    with refused_or_read():
        # A cut inside the last number leaves another valid number, which no reader can tell.
        found = read_table(path, content[: data.draw(st.integers(0, len(content)))])[:-1]
        np.testing.assert_allclose(found, cell[: len(found)], rtol=1e-9)


@seeded
@given(tables(), st.data())
def test_a_damaged_table_is_refused_or_is_a_passive_cell(path, table, data):
    damaged = data.draw(damage(table[0]))
    with refused_or_read():
        found = abs(read_table(path, damaged))
        assert ((found > 0) & (found < 1.02)).all()


NUMERIC = st.sampled_from(["f8", "f4", "c16", "c8", "i1", "u1", "i2", "u2", "i4", "u4"])
NAMES = st.from_regex(r"[A-Za-z][A-Za-z0-9_]{0,12}", fullmatch=True)
MATRICES = arrays.arrays(
    NUMERIC, arrays.array_shapes(min_dims=2, max_dims=4, min_side=0, max_side=3), elements=st.integers(0, 127)
).map(lambda array: array * (1 - 2j) if array.dtype.kind == "c" else array)
STRUCTS = st.dictionaries(
    NAMES, MATRICES | st.dictionaries(NAMES, MATRICES, min_size=1, max_size=3), max_size=3
)
WORKSPACES = st.dictionaries(NAMES, MATRICES | STRUCTS.filter(bool) | st.just("text"), min_size=1, max_size=3)


def leaves(workspace, prefix=""):
    for name, value in workspace.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{name}/")
        elif not isinstance(value, str):
            yield prefix + name, value


def saved(path, workspace, compressed):
    scipy.io.savemat(path, workspace, appendmat=False, do_compression=compressed)
    return path.read_bytes()


def read_mat(path, data):
    path.write_bytes(data)
    with open_arrays(path) as variables:
        return {name: variable.read() for name, variable in variables.items() if variable.fetch}


def assert_among(found, workspace):
    expected = dict(leaves(workspace))
    for name, array in found.items():
        assert array.shape == expected[name].shape
        np.testing.assert_array_equal(array, expected[name])


@seeded
@given(WORKSPACES, st.booleans())
def test_any_mat_file_reads_back(path, workspace, compressed):
    found = read_mat(path, saved(path, workspace, compressed))
    assert found.keys() == dict(leaves(workspace)).keys()
    assert_among(found, workspace)


@seeded
@given(WORKSPACES, st.booleans(), st.data())
def test_a_mat_file_cut_short_gives_only_whole_variables(path, workspace, compressed, data):
    content = saved(path, workspace, compressed)
    content = content[: data.draw(st.integers(0, len(content)))]
    with refused_or_read():
        assert_among(read_mat(path, content), workspace)


@seeded
@given(WORKSPACES, st.booleans(), st.data())
def test_a_damaged_mat_file_is_refused_or_right_where_it_has_a_checksum(path, workspace, compressed, data):
    content = saved(path, workspace, compressed)
    content = content[:120] + data.draw(damage(content[120:]))
    with refused_or_read():
        found = read_mat(path, content)
        if compressed:
            assert_among(found, workspace)
