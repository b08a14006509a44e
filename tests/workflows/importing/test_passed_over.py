"""An import says what it does not keep, and where it had to guess."""

import pytest

from support.sample_imports import PDF, folder, mets_file, mets_of

TWO_PLACES = '<file ID="f"><FLocat xlink:href="a.pdf"/><FLocat xlink:href="b.pdf"/></file>'


@pytest.mark.parametrize(
    "line", ["Contact-Name: Ann", "Source-Organization: A second one", "External-Identifier: urn:x:other"]
)
def test_a_line_added_to_the_info_of_our_own_bag(mirror, new_mirror, tmp_path, line):
    mirror.run("import", folder(tmp_path / "box", {"a.pdf": PDF}), "--id", "urn:x:box")
    mirror.run("export", "urn:x:box", bag := tmp_path / "bag", "--format", "bagit")
    other = new_mirror()
    assert not other.run("import", bag).err
    (bag / "tagmanifest-sha256.txt").unlink()
    info = (bag / "bag-info.txt").read_text().replace("External-Identifier: urn:x:box\n", "")
    (bag / "bag-info.txt").write_text(f"{info}{line}\n")
    assert line.partition(":")[0] in other.run("import", bag).err


@pytest.mark.parametrize("second", [PDF, PDF.replace(b"thesis", b"theses")])
def test_a_second_location_with_other_bytes(mirror, tmp_path, second):
    box = folder(tmp_path / "box", {"mets.xml": mets_of(TWO_PLACES), "a.pdf": PDF, "b.pdf": second})
    assert ("b.pdf" in mirror.run("import", box).err) is (second != PDF)


@pytest.mark.parametrize("name", ["a.pdf", "mets.xml"])
def test_a_url_that_ends_like_another_file(mirror, tmp_path, name):
    mets = mets_of(mets_file("a.pdf"), mets_file(url := f"http://127.0.0.1/small/{name}"))
    assert url in mirror.run("import", folder(tmp_path / "box", {"mets.xml": mets, "a.pdf": PDF})).err
