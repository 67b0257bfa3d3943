import io
import zipfile
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vc3ph.errors import InputError
from vc3ph.inputs.text import decode, read_text

TEXT = "New Load.café ! 20 °C – 5 €\nSolve\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_every_encoding_and_line_end_gives_the_same_text(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding), "f") == TEXT


def test_a_file_edited_in_two_encodings_keeps_its_letters():
    assert decode("é\n".encode() + "è\n".encode("cp1252"), "f") == "é\nè\n"
    assert decode("çà ".encode() + "ë".encode("cp1252"), "f") == "çà ë"


def test_marks_of_joined_files_and_the_dos_end_of_file_are_dropped():
    assert decode("a\n".encode("utf-8-sig") * 2 + b"\x1a", "f") == "a\na\n"


def test_a_workbook_is_named_as_such():
    workbook = io.BytesIO()
    with zipfile.ZipFile(workbook, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(InputError, match=r"ders.xlsx: .*workbook.*save it as CSV"):
        decode(workbook.getvalue(), "ders.xlsx")


@pytest.mark.parametrize(
    ("data", "message"), [(b"one\ntw\x00o\n", "line 2: a NUL"), (b"\xff\xfea\x00b", "broken")]
)
def test_broken_text_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        decode(data, "f")


def test_a_path_that_is_no_readable_file_says_why(saved, tmp_path):
    path = saved("x" * 100, "ders.csv")
    with pytest.raises(InputError, match=r'did you mean "ders\.csv"'):
        read_text(tmp_path / "der.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="nor a folder"):
        read_text(tmp_path / "absent" / "ders.csv")
    with pytest.raises(InputError, match="limit"):
        read_text(path, max_bytes=99)


@given(st.binary())
def test_any_bytes_give_clean_text_or_an_input_error(data):
    with suppress(InputError):
        text = decode(data, "f")
        assert not {"\r", "\x00", "\ufeff"} & set(text.encode().decode())
