import pytest

from dynfit._job_file import read_job_file
from dynfit.errors import InvalidJob


@pytest.fixture
def read(tmp_path):
    def read(content, name="job.yaml"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_job_file(path)

    return read


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *{"1e-3": 0.001, "1E6": 1e6, "-.5": -0.5, "2.": 2.0, "+7": 7, "true": True, "False": False}.items(),
        *{"~": None, "": None, "'1e-3'": "1e-3", "!!str 5": "5", ".inf": float("inf")}.items(),
        *[(text, text) for text in ["on", "off", "N", "y", "no", "yes", "007", "1:30", "2020-01-01", "1_0", "-k*x"]],
    ],
)
def test_values_mean_what_the_user_meant(read, text, value):
    found = read(f"key: {text}")["key"]
    assert (found, type(found)) == (value, type(value))


def test_keys_are_always_text(read):
    keys = ["on", "N", "y", "no", "1", "007", "1.10", "true", "null"]
    assert list(read("\n".join(f"{key}: 0" for key in keys))) == keys


def test_merged_defaults_give_way(read):
    job = read("a: &rate {guess: 1, lower: 0}\nb: {guess: 2, <<: *rate}\nc: *rate")
    assert job["b"] == {"guess": 2, "lower": 0}
    assert job["c"] == job["a"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["job.yaml", "job.json"])
def test_encodings(read, encoding, name):
    assert read('{"µ": 1e-3}\r\n'.encode(encoding), name) == {"µ": 0.001}


LAUGHS = "a0: &a0 [0]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("content", "name", "words"),
    [
        ("a: 1\nb: 2\na: 3", "job.yaml", "line 3: the key 'a' is given twice"),
        ('{"a": 1, "a": 2}', "job.json", "'a' is given twice"),
        ('{"a": 1,\n"b"}', "job.json", "line 2"),
        ("a: 1\nb: [1, 2", "job.yaml", "line 2"),
        ("a: 1\nb: \x07", "job.yaml", "line 2"),
        ("a: 1\n---\nb: 2", "job.yaml", "single document"),
        ("a: !!python/name:os.getcwd", "job.yaml", "not allowed"),
        ("[a]: 1", "job.yaml", "a key must be a name"),
        ("a: {<<: 1}", "job.yaml", "only mappings"),
        ("a: &a [*a]", "job.yaml", "contains itself"),
        pytest.param(LAUGHS, "job.yaml", "aliases expand", id="aliases"),
        ("a: 1\nµ: 2".encode("cp1252"), "job.yaml", "line 2 is not UTF-8"),
        ("", "job.yaml", "must hold a job document"),
        ("t,y\n0,1", "data.csv", "must hold a job document"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, name, words):
    with pytest.raises(InvalidJob, match=name) as raised:
        read(content, name)
    assert words in str(raised.value)
