"""Every table, as people and spreadsheets save it."""

from decimal import Decimal

import pytest

from p365_core.runtime.errors import InputError
from support.files.input_samples import TABLES

STAMPED = [name for name, table in TABLES.items() if "stamp" in table.header]


def saved(rows, delimiter=",", end="\n", encoding="utf-8", mark="."):
    return "".join(delimiter.join(row).replace(".", mark) + end for row in rows).encode(encoding)


VARIANTS = {
    "BOM": lambda rows: saved(rows, encoding="utf-8-sig"),
    "UTF-16": lambda rows: saved(rows, encoding="utf-16"),
    "UTF-16 without a mark": lambda rows: saved(rows, encoding="utf-16-be"),
    "CRLF": lambda rows: saved(rows, end="\r\n"),
    "no last line end": lambda rows: saved(rows)[:-1],
    "semicolons": lambda rows: saved(rows, ";"),
    "decimal commas": lambda rows: saved(rows, ";", mark=","),
    "tabs": lambda rows: saved(rows, "\t"),
    "spaces": lambda rows: saved(rows, " "),
    "quotes": lambda rows: saved([[f'"{cell}"' for cell in row] for row in rows]),
    "capitals": lambda rows: saved([[name.upper() for name in rows[0]], *rows[1:]]),
    "columns reversed": lambda rows: saved([row[::-1] for row in rows]),
    "last column first": lambda rows: saved([row[-1:] + row[:-1] for row in rows]),
    "title": lambda rows: saved([["Hall 2 on Monday"], [], *rows]),
    "dated title": lambda rows: saved([["2024-03-01 hall 2"], *rows]),
    "blank rows": lambda rows: saved([[], *rows[:2], [], [""] * len(rows[0]), *rows[2:], []]),
    "code fence": lambda rows: saved([["```csv"], *rows, ["```"]]),
    "all of Excel": lambda rows: saved([["Hall", ""], *(r[::-1] for r in rows)], "\t", "\r\n", "utf-16", ","),
}


@pytest.fixture
def read(tmp_path):
    def run(name, content):
        (tmp_path / "table.csv").write_bytes(content)
        return TABLES[name].read(tmp_path / "table.csv")

    return run


def in_unit(rows, digits, heading):
    place = rows[0].index("stamp")
    stamps = [heading, *(f"{Decimal(row[place]).scaleb(digits):f}" for row in rows[1:])]
    return saved([[*row[:place], stamp, *row[place + 1 :]] for row, stamp in zip(rows, stamps, strict=True)])


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", TABLES)
def test_a_variant_reads_as_the_clean_file(read, name, variant):
    rows = TABLES[name].rows
    if (name, variant) == ("exposures", "spaces"):  # unknown words between spaces make it a title
        with pytest.raises(InputError, match="no header that names the columns"):
            read(name, VARIANTS[variant](rows))
    else:
        assert read(name, VARIANTS[variant](rows)) == read(name, saved(rows))


@pytest.mark.parametrize(("unit", "digits"), [("s", 0), ("ms", 3), ("us", 6), ("ns", 9)])
@pytest.mark.parametrize("name", STAMPED)
def test_stamps_in_any_unit(read, name, unit, digits):
    rows = TABLES[name].rows
    clean = read(name, saved(rows))
    assert "1700000000035000000" in str(clean)
    assert read(name, in_unit(rows, digits, f"stamp [{unit}]")) == clean
    if unit in ("ms", "us") and name in ("detections", "crossings", "stamp list"):
        with pytest.raises(InputError, match=r"line 2.*Name the unit"):
            read(name, in_unit(rows, digits, "stamp"))
    else:
        assert read(name, in_unit(rows, digits, "stamp")) == clean


@pytest.mark.parametrize(
    "order", [(0, 1, 3, 2, 4, 5, 6), (0, 1, 2, 2, 3, 4, 5, 6)], ids=["unsorted", "repeated"]
)
@pytest.mark.parametrize("name", STAMPED)
def test_stamps_out_of_order(read, name, order):
    rows = TABLES[name].rows
    clean, changed = read(name, saved(rows)), saved([rows[index] for index in order])
    if name == "crossings":  # their order is the walk's, so a slip cannot be told from a wrong time
        with pytest.raises(InputError, match=r"line 4: .* is not later than"):
            read(name, changed)
    elif name == "detections":  # an image may show two copies of one marker
        assert read(name, changed) == [clean[index - 1] for index in sorted(order[1:])]
    else:
        assert read(name, changed) == clean


@pytest.mark.parametrize("row", [1, 2, 3])
@pytest.mark.parametrize("damage", ["typo", "two rows in one"])
@pytest.mark.parametrize("name", TABLES)
def test_a_broken_row_is_refused_with_its_line(read, name, damage, row):
    rows = TABLES[name].rows
    if damage == "typo":
        rows[row][TABLES[name].broken] = "0.O5"
    else:
        rows[row] *= 2
    with pytest.raises(InputError, match=rf"table\.csv, line {row + 2}\b"):
        read(name, saved([["Hall"], *rows]))


@pytest.mark.parametrize("name", TABLES)
def test_an_empty_file_is_called_so(read, name):
    with pytest.raises(InputError, match="the file is empty") as error:
        read(name, b"\r\n")
    assert "poses" not in str(error.value)


@pytest.mark.parametrize(("name", "count"), [("stamp list", 0), ("crossings", 1), ("survey", 1)])
def test_other_columns_get_one_warning_unless_they_are_expected(read, caplog, name, count):
    read(name, saved([[*row, "remark"] for row in TABLES[name].rows]))
    assert len(caplog.records) == count


@pytest.mark.parametrize(
    "text",
    [
        "# color images\n# timestamp filename\n1.000000 rgb/1.png\n2.500000 rgb/2.png\n",
        "time\n1\n2.5\n",
        "frame,stamp,time\n7,1,0\n8,2.5,1.5\n",
    ],
)
def test_the_stamps_among_other_columns(read, text):
    assert read("stamp list", text.encode()) == [10**9, 25 * 10**8]


def test_an_unknown_unit_of_stamps_is_not_guessed(read):
    with pytest.raises(InputError, match=r"the unit in 'time \[min\]' is unknown"):
        read("stamp list", b"time [min]\n0.5\n0.6\n")
