import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmc.errors import InputError
from qsmc.textfiles import decode, parse_toml, read_text, read_toml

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


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
@pytest.mark.parametrize("text", ["from,to\nZoë,André\nÅre,Müller\n", "# km²\n1 2\n", "é"])
def test_western_text_needs_no_declaration(text, encoding):
    assert decode(text.encode(encoding), "file") == text


@given(st.text(st.characters(exclude_categories=["Cc", "Cs", "Cf"])))
def test_utf_8_is_never_taken_for_something_else(text):
    assert decode(text.encode(), "file") == text


@pytest.mark.parametrize("quote", ["'", '"', "'''", '"""'])
def test_text_stays_as_typed_beside_a_greek_key(quote):
    said = "SIS, β = 2 {γ = 1}\xa0# no comment"
    tables = parse_toml(f"# it's α = 1\nsaid = {quote}{said}{quote}\n[p.β]\nμ.x\xa0= 2", "file")
    assert tables == {"said": said, "p": {"β": {"μ": {"x": 2}}}}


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
        (b"\x89PNG\0\0\0\0\1", "is not text"),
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
