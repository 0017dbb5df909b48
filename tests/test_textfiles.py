import pytest

from qsmc.errors import InputError
from qsmc.textfiles import decode, is_windows_1252, parse_toml, read_text, read_toml

TEXT = 'name = "β"\n[table]\nvalue = 1\n'


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends_read_alike(tmp_path, encoding, end):
    path = tmp_path / "file.toml"
    path.write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(path) == TEXT
    assert read_toml(path) == {"name": "β", "table": {"value": 1}}


def test_a_code_page_is_used_only_where_declared():
    xml = '<?xml version="1.0" encoding="ISO-8859-1"?><a name="é"/>'
    assert decode(xml.encode("latin-1"), "file") == xml
    with pytest.raises(InputError, match=r"line 2.*save it as UTF-8"):
        decode("a\né".encode("latin-1"), "file")


def test_windows_1252_is_told_from_utf_8_and_from_a_mixture():
    assert is_windows_1252("Zoë,André".encode("cp1252"))
    others = [b"plain", "Zoë".encode(), "Zoë".encode("utf-16"), "Zoë,".encode() + b"Andr\xe9"]
    assert not any(map(is_windows_1252, others))


def test_greek_keys_need_no_quotes():
    assert parse_toml('β = 1\njump = { α = 2, b = 3 }\nc = "max(1, β == 2)"', "file") == {
        "β": 1,
        "jump": {"α": 2, "b": 3},
        "c": "max(1, β == 2)",
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a = ", "not valid TOML"),
        ("a = “b”".encode(), "straight quotes"),
        (b"ab\0\1", "not a text file"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"#" * (10**7 + 1), "limit of 10 MB"),
    ],
    ids=range(5),
)
def test_bad_files_are_named(tmp_path, content, message):
    (tmp_path / "file.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "file.toml")


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a directory"):
        read_text(tmp_path)
