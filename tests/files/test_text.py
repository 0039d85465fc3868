import pytest

from torch_randkrylov.imaging.files.checks import FileError
from torch_randkrylov.imaging.files.text import read_table

pytestmark = pytest.mark.filterwarnings("ignore::torch_randkrylov.Note")
WANTED = [[1.5, -2, 1234.25], [0.125, 4e-3, 6]]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,1234.25\n0.125,4e-3,6",
        "Größe,b,c\r\n\r\n1.5, -2, 1234.25,\r\n0.125, 4E-3, 6,\r\n,,,\r\n",
        "Scan of 3 May\n\na;b;c\n1,5;-2;1234,25\n0,125;4e-3;6\n",
        "sep=;\r1,5;-2;1.234,25\r0,125;0,004;6\r",
        '"1,5","-2","1234,25"\n"0,125","0,004","6"\n',
        '1.5,-2,"1,234.25"\n.125,4D-3,+6\n',
        "# comment\n  1.5   -2  1234.25\n  0.125 4e-3  6\n",
        "1,5\t-2\t1234,25\n0,125\t0,004\t6\n",
        "1,5 -2 1234,25\n0,125 0,004 6\n",
        ",1.5,-2,1234.25\n,0.125,4e-3,6\n",
    ],
)
def test_spellings_of_one_table(tmp_path, text, encoding):
    (path := tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_table(path).values.tolist() == WANTED


def test_a_lone_comma_is_settled_by_the_option_the_count_or_the_shape(tmp_path):
    (path := tmp_path / "t.csv").write_text("1,5\n2,25\n")
    assert (
        read_table(path, "comma").values.tolist()
        == read_table(path, None, 2).values.tolist()
        == [[1.5], [2.25]]
    )
    assert read_table(path, "point").values.tolist() == [[1, 5], [2, 25]]
    path.write_text("1,5\n2\n")
    assert read_table(path).values.tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    "text, words",
    [
        ("1,5\n2,25\n", "one number or two"),
        ("1,234;5\n7;2,500\n", "decimals or thousands"),
        ("1,5;2.5\n", "line 1, column 2"),
        ("1.0,2,3\n4,5\n6,7,8\n", "line 2 has 2 values"),
        ("1.0,,3\n4,5,6\n", "line 1, column 2: the cell is empty"),
        ("1.0,2,x\n4,5,6\n", "'x' is not a number"),
        ("1.0\n#N/A\n3\n", "line 2"),
        ("time\nn/a\n3.5\n", "line 2"),
        ("time\nabout 2.5\n3.5\n", "line 2"),
        ("1.0\n1_000\n", "line 2"),
        ("1.0,2\n3,4\nTotal,6\n", "line 3, column 1"),
        ("a,b\n", "no line of numbers"),
    ],
)
def test_nothing_is_guessed(tmp_path, text, words):
    (path := tmp_path / "t.csv").write_text(text)
    with pytest.raises(FileError, match=words):
        read_table(path)


def test_columns_that_are_not_picked_may_hold_anything(tmp_path):
    (path := tmp_path / "t.csv").write_text("id,a,b,c,remark\nS1,1.5,2,0,good\nS2,3,4,0,\n")
    table = read_table(path, pick=lambda header: [header.index("b"), header.index("a")])
    assert table.values.tolist() == [[2, 1.5], [4, 3]] and table.header == ["b", "a"]
