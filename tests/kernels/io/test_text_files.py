"""Text as people save it gives the clean file's numbers, or a message with the line and cause."""

import bz2
import gzip
import lzma
import warnings

import numpy as np
import pytest

from krylane import InputError, read_libsvm, read_matrix, read_vector

pytestmark = pytest.mark.filterwarnings("error")

A = [[4.5, -1.25, 0], [-1.25, 1234.5, 0], [0, 0, 0.002]]
B = [4.5, -1.25, 1234.5]
BANNER = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = BANNER.replace("general", "symmetric")
MARKET = SYMMETRIC + "% café\n3 3 4\n1 1 4.5\n2 1 -1.25\n2 2 1234.5\n3 3 2e-3\n"
TRIPLETS = "1 1 4.5\n2 1 -1.25\n1 2 -1.25\n2 2 1234.5\n3 3 2e-3\n"
BOEING = """\
Café model                                                              KEY
             4             1             1             1             1
RSA                        3             3             4             0
(16I2)          (16I1)          (1P,4D10.4)         (3F8.2)
F                          1             0
 1 3 4 5
1223
4.5000D 00-1.250D+001.2345D+03 2.000-003
    4.50   -1.25 1234.50
"""
SAVINGS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\n"),
    "upper case": str.upper,
    "lower case": str.lower,
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_way_of_saving(saved, saving):
    save = SAVINGS[saving]
    for text in (MARKET, TRIPLETS, BOEING):
        assert read_matrix(saved(save(text))).toarray().tolist() == A
    for text in (BOEING, "café\n4.5\n-1.25\n1234.5\n"):
        assert read_vector(saved(save(text))).tolist() == B
    X, y = read_libsvm(saved(save("# café\n+1 1:0.5 3:2e0\n-1 2:7\n")))
    assert (X.toarray().tolist(), y.tolist()) == ([[0.5, 0, 2], [0, 7, 0]], [1, -1])


@pytest.mark.parametrize(
    "text",
    [
        MARKET.replace("%%", "%"),
        MARKET.replace(" ", "\t"),
        MARKET.replace("e-3", "D-03"),
        MARKET.replace(".", ","),
        MARKET.replace("2 1 -", "% note\n1 2 -"),
        "Stiffness\n" + MARKET,
        "row,col,value\n" + TRIPLETS.replace(" ", ","),
        "Zeile;Spalte;Wert\n" + TRIPLETS.replace(" ", ";").replace(".", ","),
        "value,j,i\n4.5,0,0\n-1.25,0,1\n-1.25,1,0\n1234.5,1,1\n0.002,2,2\n",
        ",i,j,v\n0,0,0,4.5\n1,0,1,-1.25\n2,1,0,-1.25\n3,1,1,1234.5\n4,2,2,0.002\n",
        "My matrix\n,0,1,2\n0,4.5,-1.25,0\n1,-1.25,1234.5,0\n2,0,0,0.002\n",
        '"","V1","V2","V3"\n"a",4.5,-1.25,0\n"b",-1.25,1234.5,0\n"c",0,0,0.002\n',
        '4.5, -1.25, 0,\n-1.25,"1,234.5",0,\n,,,\n0,0,0.002,\n',
        "sep=;\n4,5;-1,25;0\n-1,25;1.234,5;0\n0;0;0,002\n",
        "4,5\t-1,25\t0\n-1,25\t1234,5\t0\n0\t0\t0,002\n",
    ],
)
def test_spellings_of_one_matrix(saved, text):
    assert read_matrix(saved(text)).toarray().tolist() == A


@pytest.mark.parametrize(
    "text",
    [
        "4.5,-1.25,1234.5",
        "4.5 −1.25 1.2345D3",
        "4,5;-1,25;1234,5",
        "4,5;-1,25;1 234,5",
        "row,col,value\n3,1,1234.5\n1,1,4.5\n2,1,-1.25\n",
        ",0\n0,4.5\n1,-1.25\n2,1234.5\n",
        '"4,5"\n"-1,25"\n"1234,5"\n',
        "# loads\n4.5 # left\n-1.25\n1234.5\n",
    ],
)
def test_spellings_of_one_vector(saved, text):
    assert read_vector(saved(text)).tolist() == B


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_matrix, BANNER + "2 2 3\n1 1 1\n", "line 2: .* 3 entries, but there are 1"),
        (read_matrix, BANNER + "2 2 99999999999999\n1 1 1\n", "line 2: .* but there are 1"),
        (read_matrix, BANNER + "2000000000 2000000000 1\n1 1 1\n", "claims 2000000000 rows"),
        (read_vector, BANNER + "2000000000 1 1\n1 1 1\n", "claims 2000000000 values"),
        (read_matrix, BANNER + "2 2 2\n1 1 1\n\n%\n3 1 1\n", "line 6: row index 3 is outside"),
        (read_matrix, BANNER + "2 2 1\n1 1.5 1\n", "line 3: index 1.5"),
        (read_matrix, BANNER + "2 2 1\n1 1 1 7\n", "line 3: expected 3 numbers"),
        (read_matrix, BANNER + "2 2 1\n1 1 1.2.3\n", "line 3: '1.2.3' is not a number"),
        (read_matrix, BANNER + "2 2 1\n1 1 1,234\n", "line 3: '1,234'"),
        (read_matrix, BANNER + "2 2 1\n1 1 nan\n", "line 3: .* finite"),
        (read_matrix, SYMMETRIC + "2 2 2\n2 1 5\n1 2 5\n", "line 4: .* both triangles"),
        (read_matrix, "\x1b[32m" + MARKET, "line 1: the banner is damaged"),
        (read_matrix, BOEING.replace("1223", "1243"), "line 7: row index 4"),
        (read_matrix, BOEING.replace("1 3 4 5", "1 4 3 5"), "pointers must rise"),
        (read_matrix, BOEING[: BOEING.index("4.5000")], "line 7: the file ends"),
        (read_matrix, "1 1 2\n2 2 3\n3 3 4\n", "line 1: .* triplets or .* dense"),
        (read_matrix, "1.5,2\n3\n", "line 2: expected 2 values"),
        (read_matrix, "0 1 2\n0 1.5\n", "line 2: expected 3 values"),
        (read_matrix, "2 4\n1 1 4.5\n", "line 2: .* If the first row gives the size"),
        (read_matrix, "1.5,2,3x\n1.5,2,3\n", "line 1: '3x' is not a number"),
        (read_matrix, "row,col,value\n1,1,\n2,2,\n", "line 2: a cell is empty"),
        (read_matrix, "1,5;2\n3.5;4\n", "line 2: '3.5' has a point"),
        (read_matrix, "1,234;2\n3;4\n", "line 1: .* decimals or thousands"),
        (read_matrix, "1 3:0.5\n", "looks like LIBSVM"),
        (read_vector, "1,5\n2,5\n", "line 1: '1,5' could be one number or two"),
        (read_vector, "b\n#N/A\n2\n", "line 2: '#N/A'"),
        (read_vector, 'b\n1\n""\n2\n', "line 3"),
        (read_vector, "", "holds no numbers"),
        (read_vector, MARKET, "sparse matrix, not a vector"),
        (read_libsvm, "1 1:1\n1 2:1 2:3\n", "line 2: feature 2 is given twice"),
        (read_libsvm, "1 1:1\n1 -2:1\n", "line 2: expected index:value"),
        (read_libsvm, "1 1:1\n1 2:1e999\n", "line 2: .* finite"),
        (read_libsvm, "1,2 1:1\n", "line 1: the label '1,2'"),
        (read_libsvm, "cat 1:1\n", "line 1: the label 'cat'"),
    ],
)
def test_refusals_name_the_place_and_the_cause(saved, read, text, message):
    path = saved(text)
    with pytest.raises(InputError, match=message) as refusal:
        read(path)
    assert str(refusal.value).startswith(str(path))


@pytest.mark.parametrize(
    ("read", "text", "doubt", "expected"),
    [
        (read_matrix, BANNER + "2 2 2\n1 1 1\n2 1 5\n", "lower triangle", [[1, 0], [5, 0]]),
        (read_matrix, "0,1\n1.5,2.0\n3.0,4.0\n", "header that pandas", [[1.5, 2], [3, 4]]),
        (read_matrix, "a b c\n1 4.5 -1.25 0\n2 -1.25 1234.5 0\n3 0 0 .002", "an index", A),
        (read_matrix, "from,to,flow\n1,1,4\n1,2,1\n2,1,1\n2,2,3\n", "dense", [[4, 1], [1, 3]]),
        (read_matrix, "1 1 4\n2 1 5\n3 1 6\n3 2 7\n", "dense", [[4, 0], [5, 0], [6, 7]]),
        (read_matrix, "2 3 3\n0 0 4\n0 1 5\n1 1 6\n", "as the size", [[4, 5, 0], [0, 6, 0]]),
        (read_matrix, "2 2 3\n1 2 4\n2 1 5\n2 2 6\n", "as the size", [[0, 4], [5, 6]]),
        (read_matrix, "2 2\n1.5 2\n3 4\n", "gives the size", [[2, 2], [1.5, 2], [3, 4]]),
        (read_vector, "3\n4.5\n-1.25\n1234.5\n", "gives the size", [3, *B]),
        (read_vector, "1 2\n1 5\n2 7\n", "read as a hypre", [5, 7]),
        (read_vector, "0 2\n0 .5\n1 7\n", "cut short", [[0, 2], [0, 0.5], [1, 7]]),
        (read_vector, "11 4.5\n14 2\n", "could be indices", [[11, 4.5], [14, 2]]),
        (read_vector, "1 234,5\n1 567,5\n", "group thousands", [[1, 234.5], [1, 567.5]]),
        (read_vector, "7 250\n1 500\n", "group thousands", [[7, 250], [1, 500]]),
        (read_vector, "0,4.5\n1,-1.25\n2,1234.5\n", "as an index", B),
        (read_vector, "b,remark\n4.5,ok\n-1.25,\n1234.5,ok\n", "'remark' holds no numbers", B),
    ],
)
def test_likely_readings_come_with_a_warning(saved, read, text, doubt, expected):
    with pytest.warns(UserWarning, match=doubt) as caught:
        array = read(saved(text))
    assert (array if read is read_vector else array.toarray()).tolist() == expected
    assert caught[0].filename == __file__


def test_the_user_settles_what_is_ambiguous(saved):
    path = saved("1,5\n2,5\n")
    assert read_vector(path, decimal=",").tolist() == [1.5, 2.5]
    assert read_vector(path, decimal=".").tolist() == [[1, 5], [2, 5]]
    path = saved("1 1 2\n2 2 3\n3 3 4\n")
    assert (read_matrix(path, layout="triplets").toarray() == np.diag([2, 3, 4])).all()
    assert read_matrix(path, layout="dense").toarray().tolist()[0] == [1, 1, 2]


@pytest.mark.parametrize(
    "rows", [[[4, 1, 0], [1, 4, 1], [0, 1, 4]], [[1, t, t * t] for t in range(12)]]
)
def test_whole_numbers_are_not_always_triplets(saved, rows):
    text = "\n".join(",".join(map(str, row)) for row in rows)
    assert read_matrix(saved(text)).toarray().tolist() == rows


@pytest.mark.parametrize(
    "text",
    [
        "1 3:2 1:0.5\n-1\n",
        "1 0:0.5 2:2\n-1\n",
        "Samples\n1.0\tqid:4\t1:0,5\t3:.2D1 # first\n-1\n",
    ],
)
def test_spellings_of_libsvm(saved, text):
    X, y = read_libsvm(saved(text))
    assert (X.toarray().tolist(), y.tolist()) == ([[0.5, 0, 2], [0, 0, 0]], [1, -1])


def test_a_mistyped_name_gets_a_suggestion(saved):
    with pytest.raises(InputError, match=r"no such file. Did you mean .*file\?"):
        read_matrix(saved(MARKET).with_name("files"))


@pytest.mark.parametrize("header", ["n,row,col,value", "row,col,value,weight"])
def test_a_spare_column_is_no_imaginary_part(saved, header):
    with pytest.raises(InputError, match=r"which of .* holds the values"):
        read_matrix(saved(f"{header}\n1,1,1,4\n2,2,2,3\n"))


def test_columns_named_like_indices_that_hold_none(saved):
    assert read_vector(saved("r,c,t\n.5,1,2\n3,4,5\n")).tolist() == [[0.5, 1, 2], [3, 4, 5]]


def test_complex_triplets_go_by_their_names(saved):
    assert read_matrix(saved("Im,row,col,Re\n4,1,1,3\n"))[0, 0] == 3 + 4j


def test_an_index_out_of_order_draws_a_warning(saved):
    with pytest.warns(UserWarning, match="does not count on by one at line 3"):
        assert read_vector(saved("index,b\n2,1.5\n0,2.5\n1,3.5\n")).tolist() == [1.5, 2.5, 3.5]
    assert read_matrix(saved(",i,j,v\n7,1,1,4\n2,2,2,3\n")).diagonal().tolist() == [4, 3]


def test_row_names_without_a_heading(saved):
    assert read_vector(saved('"x"\n"1" 1.5\n"2" 2.5\n')).tolist() == [1.5, 2.5]
    triplets = '"i" "j" "x"\n"1" 1 1 4\n"2" 2 2 3\n'
    assert read_matrix(saved(triplets), layout="triplets").diagonal().tolist() == [4, 3]


def test_titles_above_one_column(saved):
    assert read_vector(saved('Loads\n""\nb\n1.5\n2.5\n')).tolist() == [1.5, 2.5]
    with pytest.warns(UserWarning, match="'Step 3', is skipped as a title"):
        assert read_vector(saved("Step 3\n1.5\n2.5\n")).tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,load\nnorth,n/a\nsouth,2.5\neast,1.5\n", "line 2: 'n/a' is not a number"),
        ("node,load\nnorth,\nsouth,2.5\neast,1.5\n", "line 2: a cell is empty"),
        ("node;load\nnorth;2,5x\nsouth;#N/A\neast;1,5\n", "line 2: '2,5x' is not a number"),
        ("load,node\n?,north\n2.5,south\n1.5,east\n", r"line 2: '\?' is not a number"),
        ("Loads\nnode,x,y\nnorth,1.5,n/a\nsouth,2.5,1\n", "line 3: 'n/a' is not a number"),
        ("node,x,y\nnorth,1.5,lost\nsouth,2.5,1\neast,1,1\n", "line 2: 'lost' is not a number"),
        ("node,load\nnorth,about 3\nsouth,2.5\neast,1.5\n", "line 2: 'about 3' is not a number"),
        ("id,load\nA1,n/a\nA2,2.5\nA3,1.5\n", "line 2: 'n/a' is not a number"),
        ("node\tload\nnorth\t-\nsouth\t2.5\n", "line 2: '-' is not a number"),
        ("node,load\nnorth,1.5\nsouth,n/a\neast,1.5\n", "line 3: 'n/a' is not a number"),
    ],
)
def test_beside_labels_the_bad_cell_is_named(saved, text, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        read_vector(saved(text))


@pytest.mark.parametrize("second", ["north,missing", "name,kN", "-,kN/m2"])
def test_a_second_line_of_words_is_never_dropped_in_silence(saved, second):
    with pytest.warns(UserWarning) as heard:
        values = read_vector(saved(f"node,load\n{second}\nsouth,2.5\neast,1.5\n"))
    assert values.tolist() == [2.5, 1.5]
    assert any(f"line 2, '{second}', is read as part of the header" in str(w) for w in heard)


def test_labels_with_digits_and_a_total(saved):
    with pytest.warns(UserWarning) as heard:
        values = read_vector(saved("node,load\n66 mm,3.25\nA1,2.5\neast,1.5\nTotal,7.25\n"))
    assert values.tolist() == [3.25, 2.5, 1.5, 7.25]
    assert "line 5 is read as values; delete it if it is a total" in str(heard[-1].message)
