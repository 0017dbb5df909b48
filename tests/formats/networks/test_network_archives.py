import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import pytest

import qsmc
from qsmc.formats import files

PATH, OTHER = b"1 2\n2 3\n", b"7 8\n"
GML = b"graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ] edge [ source 1 target 2 ] ]"


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return data.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": lambda data: zipped({"a.txt": data}),
    "tar.gz": lambda data: gzip.compress(tarred({"./a.txt": data})),
    "tar.bz2": lambda data: bz2.compress(tarred({"a.txt": data})),
    "gzip in zip": lambda data: zipped({"a.txt.gz": gzip.compress(data)}),
}
each_packer = pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)


@each_packer
def test_packing_changes_nothing(check, pack):
    check(pack(PATH), "1-2, 2-3")


@each_packer
def test_a_cut_file_is_refused(read, pack):
    with pytest.raises(qsmc.InputError, match="damaged"):
        read(pack(PATH)[:-12])


@each_packer
def test_a_bomb_is_refused_before_it_is_unpacked(read, pack, monkeypatch):
    monkeypatch.setattr(files, "ANY_RATIO_BYTES", 10**6)
    bomb = pack(b"\n" * 15 * 10**6)
    read(PATH)  # so that no import is traced
    tracemalloc.start()
    try:
        with pytest.raises(qsmc.InputError, match="unpacks to more than the limit"):
            read(bomb)
        assert tracemalloc.get_traced_memory()[1] < 8 * 10**6
    finally:
        tracemalloc.stop()


def test_the_limit_holds_for_packed_and_plain_files_alike(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    assert read(gzip.compress(PATH * 125)).size == 3
    for content in (PATH * 126, gzip.compress(PATH * 126)):
        with pytest.raises(qsmc.InputError, match="limit"):
            read(content)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_the_member_is_found_or_asked_for(check, pack):
    extras = ["__MACOSX/._a.txt", "n/.DS_Store", "n/readme.html", "n/README.n", "n/meta.n"]
    model = check(pack(dict.fromkeys(extras, OTHER) | {"n/out.n": PATH}), "1-2, 2-3")
    assert "read 'n/out.n'" in model.summary
    check(pack({"karate.txt": b"About it", "karate.gml": GML}), "1-2, 3")
    several = pack({"n/a.csv": OTHER, "n/b.csv": PATH})
    for member in ("n/b.csv", "b.csv", "2"):
        check(several, "1-2, 2-3", f"member={member}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({}), "no member with data"),
        (zipped({"[Content_Types].xml": b"", "xl/workbook.xml": b""}), "spreadsheet"),
        (b"\x28\xb5\x2f\xfd\0\0", "is not text"),
        (gzip.compress(PACKERS["gzip in zip"](PACKERS["tar.gz"](PATH))), "packed more than"),
    ],
    ids=["empty", "xlsx", "zstd", "layers"],
)
def test_other_containers_are_named(read, content, message):
    with pytest.raises(qsmc.InputError, match=message):
        read(content)
