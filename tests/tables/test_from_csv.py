import pytest

import ocdsl as oc
from ocdsl import limits

PLAIN = "distance,höhe\n0,12.5\n250.5,-3.75\n12500,1234.5\n"
EUROPEAN = "distance;höhe\n0;12,5\n250,5;-3,75\n12500;1234,5\n"
EXPECTED = [0, 250.5, 12500], [12.5, -3.75, 1234.5]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = oc.table.from_csv(path, **{"x": "distance", "y": "höhe"} | options)
        return *(axis.tolist() for axis in table.grid), table.values.tolist()

    return read


VARIANTS = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: EUROPEAN.encode(name) for name in ("cp1252", "mac_roman", "cp850")},
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces": "höhe against distance\n" + PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "quoted decimal commas": 'distance,höhe\n0,"12,5"\n"250,5","-3,75"\n12500,"1234,5"\n',
    "stated separator": "sep=;\n" + EUROPEAN,
    "title": "Survey, 2024: höhe over distance\n\n" + PLAIN,
    "padded title": "Survey;;\n;;\n" + EUROPEAN.replace("\n", ";\n"),
    "empty rows": PLAIN.replace("\n", "\n\n,\n"),
    "letter case": PLAIN.upper(),
    "units in headings": PLAIN.replace("distance,höhe", "Distance (m),Höhe [m]"),
    "row of units": PLAIN.replace("höhe\n", "höhe\nm,m\n"),
    "comments": "# by hand\n" + PLAIN.replace("250.5", "# the bridge\n250.5"),
    "commented header": "# " + PLAIN,
    "footnote": PLAIN + "\nSource: the county\n",
    "other columns": "note,höhe,distance\nstart,12.5,0\n,-3.75,250.5\nend,1234.5,12500\n",
    "thousands": 'distance,höhe\n0,12.5\n250.5,-3.75\n"12,500","1,234.5"\n',
    "european thousands": "distance;höhe\n0;12,5\n250,5;-3,75\n12.500;1.234,5\n",
    "french thousands": "distance;höhe\n0;12,5\n250,5;−3,75\n12\u202f500;1\xa0234,5\n",
    "exponents": "distance;höhe\n0;1,25E+01\n2,505E2;-3,75\n1,25e4;1234,5\n",
    "percentages": PLAIN.replace("12.5\n", "1250%\n"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_forms_that_spreadsheets_save(read, variant):
    assert read(VARIANTS[variant]) == EXPECTED


@pytest.mark.parametrize(
    "content", [PLAIN, EUROPEAN, "A title\n" + PLAIN, PLAIN.partition("\n")[2], EUROPEAN.partition("\n")[2]]
)
@pytest.mark.parametrize("columns", [{"x": None, "y": None}, {"x": 0, "y": 1}])
def test_columns_without_names(read, content, columns):
    assert read(content, **columns) == EXPECTED


def test_a_grid_in_any_order(read):
    content = "mach;alt;thrust\n0,5;0;3\n0;0;1\n0;10;2\n0,5;10;4\n"
    assert read(content, x=("mach", "alt"), y="thrust") == ([0, 0.5], [0, 10], [[1, 2], [3, 4]])
    with pytest.raises(oc.ModelError, match=r"'mach' = 0.5, 'alt' = 10 is missing"):
        read(content.replace("0,5;10;4\n", ""), x=("mach", "alt"), y="thrust")
    with pytest.raises(oc.ModelError, match=r"row 6: .* is repeated from row 3"):
        read(content + "0;0;7\n", x=("mach", "alt"), y="thrust")


@pytest.mark.parametrize("corner", ["", "mach \\ alt"])
def test_a_matrix_with_its_axes(read, corner):
    content = f"Thrust\n\n{corner};0;10\n0;1;2\n0,5;3;4\n"
    assert read(content, x=None, y=None) == ([0, 0.5], [0, 10], [[1, 2], [3, 4]])
    with pytest.raises(oc.ModelError, match="row 6: the first argument = 0.2 comes after 0.5"):
        read(content + "0,2;5;6\n", x=None, y=None)


def test_an_ambiguous_number_is_not_guessed(read):
    content = "distance;höhe\n0;5\n1.250;7\n"
    with pytest.raises(oc.ModelError, match=r"row 3: '1.250' is ambiguous.*decimal="):
        read(content)
    assert read(content, decimal=".")[0] == [0, 1.25]
    assert read(content, decimal=",")[0] == [0, 1250]
    assert read(content.replace(";", ","))[0] == [0, 1.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + PLAIN + "100,1\n", r"row 7: 'distance' = 100 comes after 12500.*not sorted"),
        (PLAIN + "12500,1\n", r"row 5: 'distance' = 12500 is repeated"),
        (PLAIN.replace("-3.75", ""), r"row 3: The value of 'höhe' is missing"),
        (PLAIN.replace(",1234.5", ""), r"row 4: The value of 'höhe' is missing"),
        (PLAIN.replace("0,12.5", "n/a,n/a"), r"row 2: The value of 'distance' is missing"),
        (PLAIN.replace("250.5", "#N/A"), r"row 3: The value of 'distance' is missing"),
        (PLAIN.replace("-3.75", "inf"), r"row 3: .* not a finite number"),
        (PLAIN.replace("0,12.5", "0 m,12.5 m"), r"row 2: .* not a finite number \('0 m'\)"),
        (PLAIN.replace("höhe", "hoehe"), r"Unknown column 'höhe'. Did you mean 'hoehe'"),
        (PLAIN.replace("höhe", "höhe,höhe"), r"Several columns"),
        (PLAIN.replace(".", ","), r"row 2: It has 3 cells, not 2"),
        (EUROPEAN.replace("-3,75", "-3.75"), r"row 3: The decimal mark of '-3.75' .* '12,5' in row 2"),
        ("distance,höhe\n", "no rows of numbers"),
        ("", "no row with two numbers"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (bytes(range(256)) * 4, "data.csv"),
    ],
)
def test_bad_files(read, content, message):
    with pytest.raises(oc.ModelError, match=message) as caught:
        read(content)
    assert "data.csv" in str(caught.value) and caught.value.source.file == __file__


def test_a_file_that_is_absent_or_too_large(read, tmp_path, monkeypatch):
    with pytest.raises(oc.ModelError, match="Cannot read the table"):
        oc.table.from_csv(tmp_path / "absent.csv")
    monkeypatch.setattr(limits, "MAX_TABLE_VALUES", 10)
    with pytest.raises(oc.ModelError, match="more rows than the limit"):
        read(PLAIN * 100)
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 20)
    with pytest.raises(oc.ModelError, match="larger than the limit"):
        read(PLAIN)
