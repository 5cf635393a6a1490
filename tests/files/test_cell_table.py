import numpy as np
import pytest
from array_files import write_mat7, write_mat73

from simtorch.errors import InputError
from simtorch.optics.cells import Codebook

rng = np.random.default_rng(0)
DEGREES, DECIBELS = rng.uniform(-180, 180, 53).round(3), rng.uniform(-1, -0.25, 53).round(3)
RADIANS, LINEAR = DEGREES * np.pi / 180, 10 ** (DECIBELS / 20)


def table(header, *columns, separator=",", row="{}"):
    lines = (separator.join(row.format(value) for value in values) for values in zip(*columns, strict=True))
    return "\n".join([header, *lines]) + "\n"


def read_cell_table(path, **options):
    codebook = Codebook.read(path, **options)
    return np.array(codebook.phases), np.array(codebook.amplitudes)


def read(tmp_path, text, encoding="utf-8", **units):
    (tmp_path / "cell.csv").write_bytes(text.encode(encoding))
    return read_cell_table(tmp_path / "cell.csv", **units)


def assert_is_the_cell(result):
    np.testing.assert_allclose(result, (RADIANS, LINEAR), rtol=1e-12)


def test_every_way_a_spreadsheet_saves_it_reads_the_same(tmp_path):
    rng = np.random.default_rng(1)
    columns = {
        "State": range(53),
        "Bias (V)": np.arange(53) / 4,
        "Phase (°)": DEGREES,
        "Amplitude [dB]": DECIBELS,
    }
    for _ in range(60):
        separator, order = rng.choice(list(",;\t")), rng.permutation(list(columns))
        quote = '"{}"' if rng.random() < 0.3 else "{}"
        text = table(separator.join(order), *map(columns.get, order), separator=separator, row=quote)
        if (separator != "," or quote != "{}") and rng.random() < 0.5:
            text = text.replace(".", ",")
        lines = text.splitlines()
        lines.insert(rng.integers(len(lines)), rng.choice(["", separator * 3]))
        title = rng.choice(["", "Phase and amplitude at 28 GHz" + separator * 3, "Phase, amplitude: cell 2"])
        text = rng.choice(["\n", "\r\n", "\r"]).join([title, *lines])
        text = rng.choice([str, str.upper, str.lower])(text)
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
        assert_is_the_cell(read(tmp_path, text, encoding))


@pytest.mark.parametrize(
    ("text", "units"),
    [
        (table("phase_rad,magnitude_linear", RADIANS, LINEAR), {}),
        (table("arg(H) [deg],H [dB]", DEGREES, DECIBELS), {}),
        (table("name,phase (deg),amp (dB)", [f"#{code}" for code in range(53)], DEGREES, DECIBELS), {}),
        (table("bias,phase (deg),amp (dB)", range(53), DEGREES, DECIBELS) + "# 53,10,-1", {}),
        (table("PhaseDeg,S21dB", DEGREES, DECIBELS), {}),
        (table("S21 phase (deg),S21 (dB)", DEGREES, DECIBELS), {}),
        (table('"dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"', DECIBELS, DEGREES), {}),
        (table("Rotation angle (deg),Phase (deg),Insertion loss (dB)", range(53), DEGREES, -DECIBELS), {}),
        (table("Freq [GHz],Phase,Amplitude\nGHz,deg,dB", [28] * 53, DEGREES, DECIBELS), {}),
        (table("Bias,Phase (deg),Amplitude (dB)\nV,-,-", range(53), DEGREES, DECIBELS), {}),
        (table("# Phase (deg)  Amplitude (dB)", DEGREES, DECIBELS, separator="  "), {}),
        (table("phase,amp", [f"{x}°" for x in DEGREES], [f"{x} dB".replace("-", "−") for x in DECIBELS]), {}),
        (table("Phase,Amplitude", DEGREES, LINEAR), {"phase_unit": "deg", "amplitude_unit": "linear"}),
        (table("", RADIANS, DECIBELS), {"phase_unit": "rad", "amplitude_unit": "db"}),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_headings_and_units(text, units, tmp_path):
    assert_is_the_cell(read(tmp_path, text, **units))


@pytest.mark.parametrize("write", [write_mat7, write_mat73])
@pytest.mark.parametrize(
    ("arrays", "units"),
    [
        ({"phase_deg": DEGREES, "amp_dB": DECIBELS[:, None], "bias": np.arange(53.0), "freq": 28e9}, {}),
        ({"table": np.stack([DEGREES, LINEAR], 1)}, {"phase_unit": "deg", "amplitude_unit": "linear"}),
        ({"S21": LINEAR * np.exp(1j * RADIANS)}, {}),
    ],
)
def test_matlab_tables(write, arrays, units, tmp_path):
    write(tmp_path / "cell.MAT", arrays)
    assert_is_the_cell(read_cell_table(tmp_path / "cell.MAT", **units))


HEAD = "phase (deg),amplitude (dB)\n"


@pytest.mark.parametrize(
    ("text", "units", "message"),
    [
        ("phase,amplitude (dB)\n0,-1\n3,-1", {}, "unclear; set cell.phase_unit"),
        ("phase (deg),amplitude\n0,0.9\n3,1", {}, "unclear; set cell.amplitude_unit"),
        ("0,-1\n90,-1", {}, "unclear; set cell.phase_unit"),
        (HEAD + "0,-1\n3,-1", {"phase_unit": "rad"}, "is in deg, but cell.phase_unit is rad"),
        ("0,-1\n180,-1", {"phase_unit": "rad", "amplitude_unit": "db"}, "cell.phase_unit=deg"),
        ("0,-1\n180,-1", {"phase_unit": "deg", "amplitude_unit": "linear"}, "cell.amplitude_unit"),
        (HEAD + "0,0.25\n90,1", {}, "no passive cell"),
        (HEAD + "oops,-1\n0,-1\n90,-1", {}, "line 2 has 'oops'"),
        ("oops,-1\n0,-1\n90,-1", {"phase_unit": "deg", "amplitude_unit": "db"}, "line 1 has 'oops'"),
        (HEAD + "0,-1\n\n90,NaN\n9,-1", {}, "line 4 has 'NaN'"),
        (HEAD + "0,-1\n#DIV/0!,-1\n9,-1", {}, "line 3 has '#DIV/0!'"),
        (HEAD + "0,-1\n1e999,-1", {}, "not finite"),
        (HEAD + "0,5,-0,3\n90,5,-0,4", {}, "line 2 has more cells"),
        ("phase (deg);amplitude (dB)\n1.500;-1\n2,5;-1", {}, "mixes decimal points and commas"),
        ("phase TE (deg),phase TM (deg),amp (dB)\n0,0,-1\n9,9,-1", {}, "one phase column and has 2"),
        ("state,phase (deg)\n0,0\n1,180", {}, "one amplitude column"),
        ("0,0,-1\n1,90,-1", {}, "no headings"),
        ("freq," + HEAD + "27,0,-1\n28,0,-1", {}, "several values of 'freq'"),
        (HEAD + "0,-1", {}, "from 2 to"),
        ("", {}, "no rows"),
    ],
)
def test_an_unclear_table_gets_a_message(text, units, message, tmp_path):
    with pytest.raises(InputError, match=f"cell.csv: .*{message}"):
        read(tmp_path, text, **units)


def test_random_damage_gives_one_line_or_a_passive_cell(tmp_path):
    data = np.frombuffer(table(HEAD, DEGREES[:4], DECIBELS[:4]).encode(), np.uint8)
    rng, messages = np.random.default_rng(2), []
    for _ in range(200):
        damaged = data.copy()
        damaged[rng.integers(len(data), size=2)] = rng.choice(list(b'\0\xff\n\t ",;#e-9.x'), 2)
        (tmp_path / "cell.csv").write_bytes(damaged[: rng.integers(len(data) * 3)].tobytes())
        try:
            phases, amplitudes = read_cell_table(tmp_path / "cell.csv")
        except InputError as error:
            messages.append(str(error))
            continue
        assert np.isfinite(phases).all()
        assert ((amplitudes >= 0) & (amplitudes < 1.02)).all()
    assert 0 < len(messages) < 200
    assert not any("\n" in message for message in messages)
