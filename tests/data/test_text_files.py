import numpy as np
import pytest

from tests.layouts import covariances
from torchriem.data import _limits, load
from torchriem.data._readers import _delimited, _text

MATRIX = [[1250.5, -0.25, 0], [-0.25, 2, 1e-05], [0, 1e-05, 3]]
CLEAN = "1250.5,-0.25,0\n-0.25,2,1e-05\n0,1e-05,3\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
MATRIX_FORMS = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1250", "1.250").encode(),
    "spaces": ("  " + CLEAN.replace(",", "   ")).encode(),
    "spaces and decimal commas": EUROPEAN.replace(";", " ").encode(),
    "title and gaps": ("T7, µV²\n\nC3,Cz,C4\n" + CLEAN.replace("\n", "\n,,\n")).encode("cp1252"),
    "row names": b",C3,Cz,C4\nC3,1250.5,-0.25,0\nCz,-0.25,2,1e-05\nC4,0,1e-05,3",
    "pandas": b",0,1,2\n0,1250.5,-0.25,0\n1,-0.25,2,1e-05\n2,0,1e-05,3",
    "numbered header": ("0,1,2\n" + CLEAN).encode(),
    "declared delimiter": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "quotes and a last comma": b'"1,250.5","-0.25","0",\n"-0.25",2,1e-05,\n0,1e-05,"3",\n',
    "typeset minus": CLEAN.replace("-0", "\u22120").encode(),
}


@pytest.mark.parametrize("form", MATRIX_FORMS)
def test_matrices_as_people_save_them(tmp_path, form):
    (tmp_path / "m.csv").write_bytes(MATRIX_FORMS[form])
    assert load(tmp_path / "m.csv").X.tolist() == [MATRIX]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(",2,", ",two,"), "line 2: 'two' is not a number"),
        (CLEAN.replace(",2,", ",,"), "line 2: a value is missing"),
        (CLEAN[:-4], "line 3: 2 values"),
        (CLEAN.rsplit("\n", 2)[0], "2 rows of 3 numbers"),
        ("1,250\t0\n0\t2,500", "1,250 is ambiguous.*--decimal"),
        ("\n\n", "is empty"),
        ("only\nwords", "no table of numbers"),
    ],
)
def test_bad_matrices(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(ValueError, match=f"m.csv.*{message}"):
        load(tmp_path / "m.csv")


@pytest.fixture
def with_labels(tmp_path):
    np.save(tmp_path / "set.npy", covariances([0] * 4))

    def read(content, **options):
        (tmp_path / "set.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return load(tmp_path / "set.npy", **options)

    return read


TABLE = "label,subject\nleft hand,1\nfüße,1\nleft hand,2\nfüße,2\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        "Study notes\n\n"
        + TABLE.replace(",", " ; ").replace("\n", "\r\n;\r\n").replace("subject", "Subject ID"),
        ",Class,Group\n0,left hand,1.0\n1,füße,1.0\n2,left hand,2.0\n3,füße,2.0",
    ],
)
def test_label_tables_as_people_save_them(with_labels, content):
    data = with_labels(content)
    assert data.y.tolist() == ["left hand", "füße"] * 2 and data.groups.tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("0\n1\n0\n1", [0, 1, 0, 1]),
        ("0,1,0,1", [0, 1, 0, 1]),
        ("gesture\n0\n1\n0\n1", [0, 1, 0, 1]),
        ("target\nother\ntarget\nother", ["target", "other"] * 2),
        ("left hand\nright hand\nleft hand\nright hand", ["left hand", "right hand"] * 2),
        ("label\nNA\nEU\nNA\nEU", ["NA", "EU"] * 2),
        ("label\n01\n1\n01\n1", ["01", "1"] * 2),
    ],
)
def test_a_single_column(with_labels, content, labels):
    assert with_labels(content).y.tolist() == labels


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("label\n0\n1\n0", "3 rows, but there are 4 samples"),
        ("gesture\n0\n1\n0", "3 rows, but there are 4 samples"),
        ("diagnosis\na\na\n\n", "3 rows, but there are 4 samples"),
        ("label\n0\nabout 1\n0\n1", "line 3: 'about 1' is the one label that is no number"),
        ("0\n1\n0\n1\n0", "5 rows, but there are 4 samples"),
        (TABLE.replace("füße,1", "füße,"), "line 3: the value for groups is missing"),
        (TABLE.encode("cp1252"), "line 3: not utf-8 text.*--encoding"),
        ("a,b\n0,1\n1,1\n0,2\n1,2", "a, b could each be y.*--y"),
    ],
)
def test_bad_label_tables(with_labels, content, message):
    with pytest.raises(ValueError, match=f"set.csv.*{message}"):
        with_labels(content)


@pytest.mark.parametrize("gap", ["", '""', "n/a", "NA", "#DIV/0!"])
@pytest.mark.parametrize("row", ["{}", "{},1"])
@pytest.mark.parametrize("is_numeric", [False, True])
def test_a_sample_with_no_label_is_left_out(with_labels, gap, row, is_numeric):
    header = "label,subject" if "," in row else "label"
    data = with_labels("\n".join([header, *map(row.format, (5, gap, 6, 7))]), numeric_y=is_numeric)
    assert data.y.tolist() == [5, 6, 7] and data.y.dtype.kind == "if"[is_numeric]
    assert np.array_equal(data.X, covariances([0] * 4)[[0, 2, 3]]) and "sample 1" in data.notes[-1]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK_CHARACTERS", 12000)
    monkeypatch.setattr(_delimited, "_HEAD_LINES", 120)


VALUES = np.random.default_rng(0).normal(size=(900, 3)) * 10.0 ** np.arange(-9, 12, 9)


@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t,", " ."])
@pytest.mark.parametrize("fewest", [100, 10**6], ids=["pandas", "numpy"])
@pytest.mark.usefixtures("small_blocks")
def test_blocks_are_read_exactly(tmp_path, monkeypatch, delimiter, decimal, fewest):
    monkeypatch.setattr(_delimited, "_FEWEST_FOR_PANDAS", fewest)
    labels = np.repeat(["NA", '"x, ""y"""', "007a"], 300)
    rows = [[str(value).replace(".", decimal) for value in row] for row in VALUES]
    lines = [delimiter.join([label, *row]) for label, row in zip(labels, rows, strict=True)]
    lines[700:700] = ["", "# a remark"]
    text = "\n".join([delimiter.join(["label", *"abc"]), *lines, "the end"])
    (path := tmp_path / "a.csv").write_text(text)
    data = load(path, segment=300)
    assert np.array_equal(np.hstack(data.signals), VALUES.T)
    assert data.y.tolist() == ["NA", 'x, "y"', "007a"]
    cell = delimiter + rows[400][1]
    for new, fault in (("", "3 values"), (cell * 2, "5 values"), (cell + "x", "is not a number")):
        path.write_text(text.replace(cell, new))
        with pytest.raises(ValueError, match=f"a.csv, line 402: .*{fault}"):
            load(path, segment=300)


@pytest.mark.parametrize("names", [range(130), [f"R{k}" for k in range(130)]])
@pytest.mark.usefixtures("small_blocks")
def test_a_matrix_that_is_longer_than_the_lines_that_are_judged(tmp_path, names):
    matrix = np.cov(np.random.default_rng(0).normal(size=(130, 200)))
    rows = [["", *names], *([name, *row] for name, row in zip(names, matrix, strict=True))]
    (tmp_path / "m.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    assert np.array_equal(load(tmp_path / "m.csv").X[0], matrix)


@pytest.mark.parametrize("has_time", [False, True])
@pytest.mark.parametrize(("last", "dtype"), [(7, "int16"), (0.5, "float32"), (0.1, "float64")])
@pytest.mark.usefixtures("small_blocks")
def test_only_a_large_table_is_held_in_a_narrower_type(
    tmp_path, monkeypatch, has_time, last, dtype
):
    table = np.c_[np.random.default_rng(0).integers(-99, 99, (2000, 2)), np.arange(2000) / 100]
    table[-1, 0], header = last, "a,b" + ",time" * has_time
    np.savetxt(tmp_path / "a.csv", table[:, : 2 + has_time], "%g", ",", header=header)
    assert load(tmp_path / "a.csv", segment=2000).signals.dtype == "float64"
    monkeypatch.setattr(_limits, "MOST_DOUBLES", 100)
    signals = load(tmp_path / "a.csv", segment=2000).signals
    assert signals.dtype == dtype and np.array_equal(signals[0], table[:, :2].T)


@pytest.mark.usefixtures("small_blocks")
def test_a_long_label_table_that_names_few_of_the_samples(tmp_path):
    for k in (7, 1500, 2999):
        np.save(tmp_path / f"t{k}.npy", np.eye(2))
    rows = "".join(f"data/t{k}.npy,{k:04d}\n" for k in range(3000)[::-1])
    (tmp_path / "labels.csv").write_text("file,label\n" + rows)
    assert load(tmp_path).y.tolist() == ["0007", "1500", "2999"]
    (tmp_path / "labels.csv").write_bytes(f"file,label\n{rows}t,\xe9\n".encode("cp1252"))
    with pytest.raises(ValueError, match="line 3002: not utf-8"):
        load(tmp_path)


def test_labels_that_look_alike_are_pointed_out(with_labels):
    assert "'Left' and 'left'" in with_labels("left\nright\nLeft\nright").notes[-1]


def test_options_settle_what_is_ambiguous(with_labels):
    assert with_labels(TABLE.encode("cp1252"), encoding="cp1252").y[1] == "füße"
    data = with_labels("a,b\n0,1\n1,1\n0,2\n1,2", y="a", groups="2")
    assert data.y.tolist() == [0, 1, 0, 1] and data.groups.tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize("header", ["label\n", "gesture\n", ""])
@pytest.mark.parametrize("last", ["\n", '""', '""\n'])
def test_the_last_label_may_be_blank(with_labels, header, last):
    data = with_labels(f"{header}a\nb\na\n{last}")
    assert "".join(data.y) == "aba" and "sample 3" in data.notes[-1]
    assert "".join(with_labels(f"{header}a\nb\na\nb\n{last}").y) == "abab"
    with pytest.raises(ValueError, match="rows, but there are 4 samples"):
        with_labels(f"{header}a\na\n{last}")


@pytest.mark.parametrize("space", "\u00a0\u202f")
def test_a_non_breaking_space_is_a_space(with_labels, space):
    data = with_labels(f"label,subject\na b,S 1\na{space}b,S{space}1\nc{space},S 2\nc,S 2")
    assert data.y.tolist() == ["a b", "a b", "c", "c"] and set(data.groups) == {"S 1", "S 2"}


@pytest.mark.parametrize(("decimals", "dtype"), [(2, "float32"), (8, "float64")])
def test_many_connectomes_with_few_digits_are_float32(tmp_path, monkeypatch, decimals, dtype):
    x = np.random.default_rng(0).normal(size=(30, 5, 40))
    matrices = np.array([np.corrcoef(own) for own in x]).round(decimals)
    np.savetxt(path := tmp_path / "a.csv", matrices[:, *np.triu_indices(5, 1)], "%.8f", ",")
    assert np.array_equal(load(path, triangle="upper").X, matrices)
    monkeypatch.setattr(_limits, "MOST_DOUBLES", 100)
    found = load(path, triangle="upper").X.numpy()
    assert found.dtype == dtype and np.array_equal(found, matrices.astype(dtype))
