"""bzip2 and LZMA entries of a ZIP file, which Python's zipfile would expand whole."""

import io
import tracemalloc
import zipfile

import pytest

SIZE = 40 << 20
METHODS = pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA], ids=["bzip2", "lzma"])


def zipped(method, name, data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as container:
        container.writestr(name, data)
    return packed.getvalue()


@METHODS
def test_an_entry_is_stored_whole(mirror, method):
    text = b"calm seas" * 300_000
    (mirror.folder / "log.zip").write_bytes(zipped(method, "log.txt", text))
    mirror.run("import", mirror.folder / "log.zip")
    mirror.run("export", "--all", mirror.folder / "out")
    assert [path.read_bytes() for path in mirror.folder.glob("out/*/log.txt")] == [text]


@METHODS
@pytest.mark.parametrize("is_kept_whole", [False, True])
def test_an_entry_expands_no_further_than_it_says(mirror, method, is_kept_whole):
    lying = zipped(method, "zeros.xml", bytes(SIZE)).replace(SIZE.to_bytes(4, "little"), (9).to_bytes(4, "little"))
    given = mirror.folder / "box.zip"
    given.write_bytes(zipped(zipfile.ZIP_STORED, "inner.zip", lying) if is_kept_whole else lying)
    (mirror.folder / "first.txt").write_text("so that all modules are loaded")
    mirror.run("import", mirror.folder / "first.txt")
    tracemalloc.start()
    try:
        mirror.run("import", given, "--access", "public", expect=0 if is_kept_whole else 1)
        assert tracemalloc.get_traced_memory()[1] < SIZE / 2
    finally:
        tracemalloc.stop()


@METHODS
def test_an_entry_that_has_lost_its_size_is_not_taken_for_an_empty_file(mirror, method):
    packed = zipped(method, "log.txt", bytes(12345)).replace((12345).to_bytes(4, "little"), bytes(4))
    (mirror.folder / "log.zip").write_bytes(packed)
    assert "CRC" in mirror.run("import", mirror.folder / "log.zip", expect=1).err


def test_a_small_entry_may_name_a_large_lzma_dictionary(mirror):
    usual, large = (b"\x05\x00\x5d" + size.to_bytes(4, "little") for size in (8 << 20, 1 << 30))
    packed = zipped(zipfile.ZIP_LZMA, "log.txt", b"calm seas" * 1000)
    assert usual in packed
    (mirror.folder / "log.zip").write_bytes(packed.replace(usual, large))
    mirror.run("import", mirror.folder / "log.zip")
