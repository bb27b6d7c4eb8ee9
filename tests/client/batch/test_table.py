import pytest

from krylane import InputError
from krylane_client.batch import Slurm
from krylane_client.batch.folder import Folder, Outcome
from krylane_client.batch.table import read_rows

CLEAN = "name,matrix,rhs,rtol,max_iterations\ncafé,data/A.mtx,,0.25,7\n"


def rows_of(folder, content):
    (folder / "data").mkdir(exist_ok=True)
    if not (folder / "data/A.mtx").exists():
        (folder / "data/A.mtx").touch()
    (folder / "jobs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_rows(folder / "jobs.csv")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace("0.25", "0,25"),
        CLEAN.replace(",", " , ").replace("/", "\\"),
        "Runs\n\n,Name,Matrix,RTOL,Max Iterations,Notes\n0,café,data/A.mtx,2.5D-1,7.0,hi\n,,,,\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (row,) = rows_of(tmp_path, content)
    assert (row.name, row.matrix, row.rhs) == ("café", str(tmp_path / "data/A.mtx"), None)
    assert row.settings == {"rtol": 0.25, "max_iterations": 7}


def test_a_code_page_is_guessed_aloud(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert rows_of(tmp_path, CLEAN.encode("cp1252"))[0].name == "café"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("../up,data/A.mtx", "plain file name"),
        ("/top,data/A.mtx", "plain file name"),
        ("a\\b,data/A.mtx", "plain file name"),
        (",data/A.mtx", "name is empty"),
        ("x" * 300 + ",data/A.mtx", "longer than"),
        ("CAFÉ,data/A.mtx", "taken by line 2"),
        ("two,data/B.mtx", "No such file"),
        ("two,data/A.mtx,,tight", "rtol must be a number"),
        ("two,data/A.mtx,,-1", "rtol must be a finite number"),
        ("two,data/A.mtx,,,1.000", "thousands"),
        ("two,data/A.mtx,,0,25,7", "6 cells"),
    ],
)
def test_a_wrong_row_keeps_its_fault_to_itself(tmp_path, line, cause):
    good, bad = rows_of(tmp_path, CLEAN + line)
    assert good.fault is None
    assert "line 3: " in bad.fault
    assert cause in bad.fault


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("rtol", "rtoll"), "Did you mean 'rtol'"),
        (CLEAN.replace("rhs", "rtol"), "two columns"),
        (CLEAN.replace("matrix", "file"), "no header"),
        (CLEAN + '"open,data/A.mtx\nthree,data/A.mtx\n', "close its quote"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        rows_of(tmp_path, content)


@pytest.mark.parametrize("name", ["memory", "walltime", "partition", "account", "interface"])
def test_only_plain_words_reach_a_job_script(name):
    with pytest.raises(InputError, match=name):
        Slurm(**{name: "1\necho more"})


def test_the_summary_holds_nothing_that_steers_a_terminal(tmp_path):
    Folder(tmp_path).summarise([Outcome(name="a\x1b[2J", status="failed", message="\r=\x9b1\a")])
    text = (tmp_path / "summary.csv").read_text("utf-8")
    assert all(line.isprintable() for line in text.splitlines())
    assert "a\\x1b[2J" in text and "'\\r=\\x9b1\\x07" in text
