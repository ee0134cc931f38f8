"""Logs of text, as benches write them and as spreadsheets save them again."""

import re

import numpy as np
import pytest
from helpers import OUTSIDE, assert_close, cn, host
from hypothesis import given
from hypothesis import strategies as st
from log_questions import table

import tucker_ris as tr
from tucker_ris.io import Span, load_states
from tucker_ris.io.logs.pattern_files import write_spelled

RNG = np.random.default_rng(0)
K, N = 12, 20
S = RNG.integers(2, size=(K, N))
S[2, :5] = 0  # A pattern with leading zeros.
POWER = RNG.uniform(-70, -40, K).round(3)
Y = cn(RNG, K, 3) * 1e-4
BITS = ["".join(map(str, row)) for row in S]
HEX = [f"{int(row, 2):05x}" for row in BITS]
DBM = [f"{x:.3f}" for x in POWER]
FREQUENCIES = [5.17e9, 5.18e9, 5.19e9]


def by_element(name="e{}", code=str, base=0):
    return {name.format(n + base): [code(x) for x in S[:, n]] for n in range(N)}


PLAIN = table({"N": range(K), "Pattern": [f"0x{x}" for x in HEX], "Power": DBM}, ";")
LINES = PLAIN.splitlines()


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, apart=None, **options):
        (tmp_path / "log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        if apart is not None:
            (tmp_path / "apart.csv").write_text(apart)
            options["patterns"] = tmp_path / "apart.csv"
        return tr.load_one_way_capture(tmp_path / "log.csv", **options)

    return write_and_load


def assert_powers(capture, rows=slice(None)):
    np.testing.assert_array_equal(host(capture.patterns), S[rows])
    np.testing.assert_allclose(host(capture.power_dbm), POWER[rows], 1e-12)


def each_line(change):
    return "".join(change(line) + "\n" for line in LINES)


def with_line(at, *lines):
    return "\n".join([*LINES[:at], *lines, *LINES[at:], ""])


ORDINARY = {
    "plain": PLAIN,
    "commas": PLAIN.replace(";", ","),
    "tabs": PLAIN.replace(";", "\t"),
    "blanks": PLAIN.replace(";", "   ").replace("Power", "Power (dBm)"),
    "padded with tabs": PLAIN.replace(";", ",\t"),
    "trailing separator": each_line(lambda x: x + ";"),
    "trailing separator under the header": PLAIN.replace("\n", ";\n").replace(";\n", "\n", 1),
    "commas and a last semicolon": each_line(lambda x: x.replace(";", ",") + ";"),
    "quotes": each_line(lambda x: ",".join(f'"{c}"' for c in x.replace(".", ",").split(";"))),
    "decimal commas": PLAIN.replace(".", ","),
    "title": "Power of the pattern sweep, lab 2\n\nTx power;10\nDate;2024-12-24\n" + PLAIN,
    "comments": "# exported\n# " + with_line(4, "# paused; 5 s"),
    "excel's hint": "sep=;\n" + PLAIN,
    "units": with_line(1, "-;hex;dBm"),
    "groups above the header": "Setting;;Power\n" + PLAIN,
    "header again": with_line(5, LINES[0]),
    "empty rows": with_line(3, "", ";;", "  ") + ";;\n\n",
    "footer": PLAIN + "Mean;;-55.0\nEnd of measurement\n",
    "upper case": PLAIN.upper(),
    "no last line end": PLAIN.rstrip(),
    "zeros after a crash": PLAIN + "\0" * 50,
    "mark": "\ufeff" + PLAIN.replace("\n", "\r\n"),
    "utf-16": PLAIN.encode("utf-16"),
    "code page": ("Température\n" + PLAIN).encode("cp1252"),
    "true minus and units": re.sub(r";-(.*)", r";−\1 dBm", PLAIN),
    "no header": "\n".join(LINES[1:]),
    "reversed": each_line(lambda x: ";".join(x.split(";")[::-1])),
    "extra columns": table(
        {
            "time": [f"2024-12-24 12:00:{k:02}" for k in range(K)],
            "RxPower_dBm": DBM,
            "Tx Power": range(K),
            "level": [10] * K,
            "angle (deg)": range(K),
            "freq": [5.2e9] * K,
            "temp1": [21] * K,
            "temp2": [22] * K,
            "config": HEX,
            "notes": ['"a; b\nc"', *[""] * (K - 1)],
        }
    ),
    "a plain name among others": table({"pattern": HEX, "max_power": range(K), "Power": DBM}),
    "numpy's savetxt": "".join(
        " ".join(f"{x:.18e}" for x in row) + "\n" for row in np.c_[S, POWER]
    ),
    "a header in a comment": "# " + table(by_element("x{}") | {"P": DBM}),
    "milliwatts": table({"pattern": HEX, "power (mW)": 10 ** (POWER / 10)}),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_log(load, name):
    assert_powers(load(ORDINARY[name]))


SPELLINGS = {
    "hex": {"Pattern": [f"0x{x}" for x in HEX]},
    "bare upper hex": {"config": [x.upper() for x in HEX]},
    "a controller's command": {"sent": [f"!0x{x.upper()}" for x in HEX]},
    "bits": {"bits": BITS},
    "0b": {"pattern": [f"0b{x}" for x in BITS]},
    "rows of bits": {"pattern": [" ".join(re.findall("....", x)) for x in BITS]},
    "list": {"pattern": [f'"{row.tolist()}"' for row in S]},
    "columns": by_element(),
    "columns from 1": by_element("Element {}", base=1),
    "numbers for names": by_element("{}"),
    "sorted as text": dict(sorted(by_element("s{}").items())),
    "words": by_element("pin_{}", lambda x: str(bool(x)).upper()),
    "floats": by_element(code=float),
    "grid": {f"r{n // 5}c{n % 5}": S[:, n] for n in reversed(range(N))},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_read_and_written_again(load, tmp_path, name):
    capture = load(table(SPELLINGS[name] | {"rssi": DBM}))
    assert_powers(capture)
    for suffix in (".npz", ".mat"):
        tr.save_capture(tmp_path / f"x{suffix}", capture)
        again = tr.load_one_way_capture(tmp_path / f"x{suffix}")
        assert_powers(again)
        write_spelled(tmp_path / "again.csv", again.patterns, again.spelling)
        assert (tmp_path / "again.csv").read_text() == table(SPELLINGS[name])


def test_a_log_goes_to_the_backend(backend, load):
    assert_powers(load(PLAIN))


def test_names_stay_text_in_what_is_written(load, tmp_path):
    capture = load(table({"=1+1": [f"0x{x}" for x in HEX], "power": DBM}))
    write_spelled(tmp_path / "x.csv", S[:1], capture.spelling)
    assert (tmp_path / "x.csv").read_text() == f"'=1+1\n0x{HEX[0]}\n"


def test_the_measured_log_of_one_bit_powers():
    if not (path := OUTSIDE / "measured" / "one_bit_power.csv").exists():
        pytest.skip("one_bit_power.csv is not distributed with the project")
    capture = tr.load_one_way_capture(path)
    assert capture.patterns.shape == (219, 256)
    assert (capture.patterns[1].tolist(), capture.power_dbm[1]) == ([0, *[1] * 14, 0] * 16, -47.891)


@pytest.mark.parametrize("text", [PLAIN, ORDINARY["reversed"], ORDINARY["trailing separator"]])
def test_wherever_the_last_row_is_cut_no_wrong_value_is_read(load, text):
    for cut in range(1, len(text.splitlines()[-1]) + 2):
        capture = load(text[:-cut])
        assert len(capture.patterns) == K if cut == 1 else len(capture.patterns) >= K - 1
        assert_powers(capture, slice(len(capture.patterns)))


def test_a_cut_exponent_is_not_read(load):
    text = table({"pattern": HEX, "h": [f"{x.real:.3e}{x.imag:+.3e}j" for x in Y[:, 0]]})
    parts = table({"pattern": HEX, "re": Y[:, 0].real / 10, "im": Y[:, 0].imag / 100})
    for log in (text, parts):
        assert [len(load(log[:-cut]).patterns) for cut in range(1, 9)] == [K] + [K - 1] * 7


@pytest.mark.parametrize(
    "word", ["", "NaN", "n/a", "#N/A", "#NUM!", "#VALUE!", "#DIV/0!", "-inf", "-999", "9.91E37"]
)
@pytest.mark.parametrize("row", [0, 5])
def test_a_lost_reading_keeps_its_row(load, capsys, word, row):
    capture = load(PLAIN.replace(DBM[row], word), verbose=True)
    np.testing.assert_array_equal(capture.power_dbm, np.where(np.arange(K) == row, np.nan, POWER))
    assert f"lost readings of block {row} " in capsys.readouterr().out


def log_of(patterns):
    return table({"pattern": patterns, "power": DBM})


def changed(cells, row, cell):
    return [*cells[:row], cell, *cells[row + 1 :]]


STRIPPED = [x.lstrip("0") for x in BITS]
BAD = [
    (PLAIN.replace(DBM[3], "timeout"), r"row 5, column 3 \('Power'\): 'timeout' is not a number"),
    (PLAIN.replace(DBM[3], "3 mW"), "row 5, column 3 .* is not a number in dBm"),
    (PLAIN.replace(DBM[3], "-45,5"), "row 5, column 3 .* mixes decimal points and commas"),
    (PLAIN.replace(";" + DBM[3], ""), "row 5 ends before column 3"),
    (PLAIN.replace(DBM[3] + "\n", DBM[3] + ";"), "row 5, column 4: '4' lies beyond"),
    (PLAIN.replace(";", ",").replace(".", ","), "row 2, column 4.*need semicolons"),
    (PLAIN.replace(HEX[3], HEX[3] + "0"), "row 5, column 2 .* has 6 digits, but other .* 5"),
    (PLAIN.replace(f"0x{HEX[3]}", ""), "row 5, column 2 .* holds no pattern"),
    (PLAIN.replace(HEX[3], "12g45"), "row 5, column 2 .* 'g', which is not a hexadecimal"),
    (PLAIN.replace(DBM[3], f'{DBM[3]};"oops'), "row 5 opens a quotation"),
    (log_of(changed(BITS, 4, "1.1E+19")), r"row 6, column 1 .*'1.1E\+19' .* spreadsheet"),
    (log_of(["none yet"] * 3 + HEX[3:]), "row 2, column 1 .* not a hexadecimal"),
    (log_of(["1.1E+63"] * K), "row 2, column 1 .* spreadsheet"),
    (log_of(changed(HEX, 4, "1.20E+35")), "row 6, column 1 .* spreadsheet"),
    (log_of(STRIPPED), r"row \d+, column 1 .* leading zeros were dropped"),
    (log_of([hex(int(x, 2)) for x in BITS]), r"row \d+, column 1 .* leading zeros were dropped"),
    (log_of([f"1{x[:14]}00000" for x in BITS]), "row 2, column 1 .* has probably rounded"),
    (log_of(changed(BITS, 4, "2" + BITS[4][1:])), "row 6, column 1 .* '2', which is not a bit"),
    (log_of(range(K)), "row 4, column 1 .* --patterns"),
    (
        table(by_element() | {"e7": changed(S[:, 7].tolist(), 1, 2), "power": DBM}),
        r"row 3, column 8 \('e7'\): '2' is one of 3 different states",
    ),
    (
        table(by_element() | {"e7": changed(S[:, 7].tolist(), 1, ""), "power": DBM}),
        "row 3, column 8 .* without its state",
    ),
    (table(by_element() | {"power": DBM}).replace("e7,", "x,"), "between column 7 .* and column 9"),
    (table({"pattern": HEX, "rssi_a": DBM, "rssi_b": DBM[::-1]}), "any of .*--var power=rssi_a"),
    (table({"cfg_a": HEX, "cfg_b": HEX[::-1], "power": DBM}), "could be in .*--var pattern=cfg_a"),
    (table({"pattern": HEX, "value": DBM}), "no column of readings.*'value'.*--var power="),
    (table({"power": DBM}), "found no patterns.*--patterns"),
    (table({"pattern": HEX, "db": DBM, "phase": np.angle(Y[:, 0])}), "degrees or in radians"),
    (table({"pattern": HEX, "amplitude": -POWER}), "has no unit"),
    (table({"pattern": HEX, "re0": DBM, "im0": DBM, "re1": DBM}), "column 4 .* does not pair"),
    (table({"pattern": HEX, "I": ["1,234", "987"] * 6, "Q": range(K)}, ";"), "or thousands"),
    (LINES[0], "no rows of numbers"),
    ("", "holds nothing"),
    ("BM\0\0\1", "is neither text"),
]


@pytest.mark.parametrize(("text", "message"), BAD, ids=[message for _, message in BAD])
def test_a_bad_log_gets_its_row_and_column(load, text, message):
    with pytest.raises(tr.FileFormatError, match=message):
        load(text)


@given(
    st.lists(st.tuples(st.integers(0, 250), st.text(',;"\n\t #0x1.-ej', max_size=3)), max_size=4)
)
def test_damage_gives_a_capture_or_a_message(load, changes):
    text = PLAIN
    for at, new in changes:
        text = text[:at] + new + text[at + 2 :]
    try:
        capture = load(text)
    except tr.FileFormatError as error:
        message = str(error)
    else:
        message = "log.csv" * (len(capture.patterns) > 0)
    assert "log.csv" in message


def test_the_number_of_elements_restores_leading_zeros_but_not_rounded_digits(load):
    assert_powers(load(log_of(STRIPPED), n_ris=N))
    assert_powers(load(log_of([hex(int(x, 2)) for x in BITS]), n_ris=N))
    with pytest.raises(tr.FileFormatError, match="rounded"):
        load(log_of([x[:15].ljust(len(x), "0") for x in STRIPPED]), n_ris=N)
    with pytest.raises(tr.FileFormatError, match="20 bits, which are not 24 elements"):
        load(PLAIN, n_ris=24)


@pytest.mark.parametrize("shift", [0, 2])
def test_elements_that_do_not_fill_the_last_digit(load, tmp_path, shift):
    cells = [f"0x{int(x[:18], 2) << shift:05x}" for x in BITS]
    capture = load(log_of(cells), n_ris=18)
    np.testing.assert_array_equal(capture.patterns, S[:, :18])
    write_spelled(tmp_path / "x.csv", capture.patterns, capture.spelling)
    assert (tmp_path / "x.csv").read_text().split()[1:] == cells


def test_a_text_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as stream:
        stream.truncate(2**29 + 1)
    with pytest.raises(tr.FileFormatError, match=r"limit of 2 GiB.*--max-bytes"):
        tr.load_one_way_capture(tmp_path / "log.csv")


def test_too_many_cells_are_refused(load):
    with pytest.raises(tr.FileFormatError, match=r"could take .* over the size limit of 8 KiB"):
        load(table(by_element() | {"power": DBM}), max_bytes="8k")


def test_other_columns_can_be_named(load):
    text = table({"a": HEX, "b": DBM, "power": range(K)})
    assert_powers(load(text, names={"pattern": "A", "power": "b"}))
    assert_powers(load(text, names={"patterns": "1", "power_dbm": "2"}))
    text = table({"p": DBM} | {f"{chr(97 + n)}x": S[:, n] for n in range(N)})
    assert_powers(load(text, names={"pattern": "ax:tx", "power": "p"}))
    with pytest.raises(tr.FileFormatError, match="no column matches 'q'"):
        load(text, names={"power": "q"})


def pairs(first, second, parts, labels=("5.17GHz", "5.18GHz", "5.19GHz")):
    return {
        name.format(label): part[:, f]
        for f, label in enumerate(labels)
        for name, part in zip((first, second), parts, strict=True)
    }


PARTS, POLAR = (Y.real, Y.imag), (20 * np.log10(abs(Y)), np.angle(Y, deg=True))
COMPLEX = {
    "parts": pairs("re_{}", "im_{}", PARTS),
    "I and Q": pairs("{} I", "{} Q", PARTS, ("5170 MHz", "5180 MHz", "5190 MHz")),
    "hertz": pairs("Real({})", "Imag({})", PARTS, ("5.17e9", "5180000000", "5.19E+09")),
    "polar": pairs("S21 dB {}", "S21 deg {}", POLAR),
    "radians": pairs("mag_{}", "phase_rad_{}", (abs(Y), np.angle(Y))),
    "powers and phases": pairs("power {} (dBm)", "phase {} (°)", POLAR),
    "two parameters": pairs("s11_re_{}", "s11_im_{}", POLAR)
    | pairs("s21_re_{}", "s21_im_{}", PARTS),
    "python": {f"{f:.0f}": [str(complex(x)) for x in Y[:, at]] for at, f in enumerate(FREQUENCIES)},
    "matlab": {
        f"h {f / 1e9} GHz": [
            f"{x.real:.12e} {'+-'[int(x.imag < 0)]} {abs(x.imag):.12e}i" for x in y
        ]
        for f, y in reversed(list(zip(FREQUENCIES, Y.T, strict=True)))
    },
}


def assert_samples(capture, frequencies=FREQUENCIES):
    assert_close(capture.received, Y.T[:, None, None])
    np.testing.assert_array_equal(capture.patterns, S)
    np.testing.assert_allclose(capture.frequencies, frequencies, 1e-12)


@pytest.mark.parametrize("name", COMPLEX)
@pytest.mark.parametrize("patterns", ["hex", "columns"])
def test_complex_samples(load, name, patterns):
    text = table({"i": range(K), "rssi": DBM} | SPELLINGS[patterns] | COMPLEX[name], ";")
    assert_samples(load(text))
    assert_samples(load(text.replace(".", ",")))


@pytest.mark.parametrize(
    "columns",
    [
        {"re": Y[:, 0].real, "im": Y[:, 0].imag},
        {"s21_db": POLAR[0][:, 0], "phase": POLAR[1][:, 0]},
        {"csiRe": Y[:, 0].real, "csiIm": Y[:, 0].imag, "Result": DBM, "Image": DBM},
        {"S11": Y[:, 1], "S21": Y[:, 0]},
        {"S11_re": DBM, "S11_im": DBM, "S21_re": Y[:, 0].real, "S21_im": Y[:, 0].imag},
    ],
)
def test_one_frequency(load, columns):
    capture = load(table({"pattern": HEX} | columns))
    assert capture.frequencies is None
    assert_close(capture.received, Y[None, None, :, 0])


def test_frequencies_above_the_names(load):
    rows = np.stack(PARTS, -1).reshape(K, -1).tolist()
    text = ",5.17 GHz,,5.18 GHz,,5.19 GHz,\npattern,re,im,re,im,re,im\n"
    text += "".join(f"{x},{str(row)[1:-1]}\n" for x, row in zip(HEX, rows, strict=True))
    assert_samples(load(text))


def test_numbered_subcarriers_take_their_frequencies_from_an_option(load):
    text = table({"pattern": HEX} | pairs("re{}", "im{}", PARTS, (-2, -1, 1)))
    assert load(text).frequencies == "unknown"
    assert_samples(load(text, frequencies=FREQUENCIES))
    assert_samples(load(text, frequencies=Span(-2e6, 1e6)), [-2e6, -1e6, 1e6])
    with pytest.raises(ValueError, match="2 frequencies were given, but there are 3"):
        load(text, frequencies=[1, 2])
    named = table({"pattern": HEX} | pairs("x{}", "y{}", PARTS))
    assert_samples(load(named, names={"real": "x*", "imag": "y*"}))


def test_an_empty_subcarrier_and_a_lost_packet(load):
    samples = np.where((np.arange(K) == 4)[:, None] | (np.arange(3) == 1), np.nan, Y)
    capture = load(table({"pattern": HEX} | pairs("re_{}", "im_{}", (samples.real, samples.imag))))
    assert capture.valid_subcarriers.tolist() == [True, False, True]
    assert np.flatnonzero(~capture.valid_blocks).tolist() == [4]


def test_a_row_for_each_pattern_and_frequency(load):
    columns = {"pattern": np.repeat(HEX, 3), "Freq (MHz)": [5170, 5180, 5190] * K}
    text = table(columns | {"re": Y.real.ravel(), "im": Y.imag.ravel()})
    assert_samples(load(text))
    header, *rows = text.splitlines()
    assert_samples(load("\n".join([header, *rows[::3], *rows[1::3], *rows[2::3], ""])))
    short = load("\n".join([header, *rows[:4], *rows[5:], ""]))
    assert np.flatnonzero(~short.valid_blocks).tolist() == [1]
    assert_close(short.received[:, 0, 0, 2:], Y[2:].T)
    summed = load(table(columns | {"dBm": POLAR[0].ravel()})).power_dbm
    assert_close(summed, 10 * np.log10((abs(Y) ** 2).sum(1)))


APART = {
    "hex": table({"pattern": HEX}),
    "bare": "\n".join(BITS),
    "matrix": "\n".join(" ".join(row) for row in BITS),
    "from pandas": table({"": range(K)} | by_element("{}")),
    "numbered columns": table(by_element("{}")),
}


@pytest.mark.parametrize("name", APART)
def test_patterns_in_a_file_of_their_own(load, name):
    assert_powers(load(table({"power": DBM}), APART[name]))
    assert_powers(load("\n".join(DBM).replace(".", ","), APART[name]))
    order = [7, 3, 3, 0, K - 1, 5]
    for base in (0, 1):
        text = table({"pattern": np.add(order, base), "power": POWER[order]})
        assert_powers(load(text, APART[name]), order)


def test_rows_are_never_paired_by_guessing(load):
    with pytest.raises(tr.FileFormatError, match=r"11 readings, but .* has 12 patterns"):
        load(table({"power": DBM[1:]}), APART["hex"])
    assert_powers(load(table({"power": DBM[:9]})[:-4], APART["hex"]), slice(8))
    with pytest.raises(tr.FileFormatError, match="from 0 or from 1"):
        load(table({"index": range(3, 8), "power": DBM[3:8]}), APART["hex"])
    with pytest.raises(tr.FileFormatError, match=r"row 4, column 1 .* not among the 12"):
        load(table({"index": [0, 1, 12], "power": DBM[:3]}), APART["hex"])
    numbered = table({"index": range(100, 100 + K), "pattern": HEX})
    assert_powers(load(table({"index": range(103, 108), "power": DBM[3:8]}), numbered), slice(3, 8))
    assert_powers(load(table({"power": DBM}), patterns=S))


@pytest.mark.parametrize("form", ["hex", "bits", "columns"])
@pytest.mark.parametrize(("n_ris", "bits"), [(8, 1), (7, 1), (6, 2), (5, 3)])
def test_designed_patterns_come_back_from_a_log(load, tmp_path, form, n_ris, bits):
    patterns = tr.design_patterns(n_ris, K, bits)
    tr.save_patterns(tmp_path / "patterns.csv", patterns, form)
    lines = (tmp_path / "patterns.csv").read_text().splitlines()
    log = "".join(f"{x},{y}\n" for x, y in zip(lines, ["power", *DBM], strict=True))
    capture = load(log, n_ris=n_ris, bits=bits)
    assert_close(capture.patterns, patterns)
    write_spelled(tmp_path / "again.csv", capture.patterns, capture.spelling)
    assert (tmp_path / "again.csv").read_text().splitlines() == lines


@pytest.mark.parametrize(
    "code", [str, lambda x: x + 1, lambda x: 90 * x, lambda x: f"{np.pi * x / 2:.3f}"]
)
def test_states_by_number_or_by_phase(load, code):
    states = np.random.default_rng(1).integers(4, size=(K, 5))
    text = table({f"e{n}": map(code, states[:, n]) for n in range(5)} | {"power": DBM})
    assert_close(load(text, bits=2).patterns, 1j**states)
    assert_close(
        load(text, states=[1, 0.5j, -1, -1j]).patterns, np.array([1, 0.5j, -1, -1j])[states]
    )
    if float(code(3)) > 4:  # Phases that fill the circle need no option.
        np.testing.assert_allclose(load(text).patterns, 1j**states, atol=1e-3)
    else:
        with pytest.raises(tr.FileFormatError, match="--bits or --states"):
            load(text)


def test_powers_and_numbered_states_in_arrays():
    states = np.random.default_rng(1).integers(7, size=(K, 5))
    arrays = {"power_dbm": np.c_[POWER, POWER], "states": states}
    capture = tr.load_one_way_capture(arrays, names={"patterns": "states"}, states=7)
    assert_close(capture.patterns, np.exp(2j * np.pi * states / 7))
    assert_close(capture.power_dbm, [POWER, POWER])


@pytest.mark.parametrize(("shape", "word"), [((5, 2, K), "FRK"), ((K, 5, 2, 3), "KFRT")])
def test_a_band_without_its_layout_gets_the_layout_to_state(shape, word):
    arrays = {"received": np.ones(shape), "patterns": S, "frequencies": np.arange(5.0)}
    with pytest.raises(tr.FileFormatError, match=f"--axes received={word} "):
        tr.load_one_way_capture(arrays)
    assert tr.load_one_way_capture(arrays, axes={"received": word}).received.shape[:2] == (5, 2)


def test_a_table_of_states_without_rows_says_so(tmp_path):
    (tmp_path / "cell.csv").write_text("magnitude_db,phase_deg\n")
    with pytest.raises(tr.FileFormatError, match=r"cell\.csv holds a header, but no rows"):
        load_states(tmp_path / "cell.csv")


def test_zeros_are_restored_in_the_hexadecimal_cells_that_a_spreadsheet_took_for_numbers(load):
    text = table({"hex": ["44603", "011a7e", "f00001"], "Power": DBM[:3]})
    with pytest.raises(tr.FileFormatError, match="leading zeros were dropped"):
        load(text)
    assert "".join(map(str, load(text, n_ris=24).patterns[0])) == f"{0x044603:024b}"
