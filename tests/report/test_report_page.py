"""The HTML report."""

import base64
import re
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import matplotlib as mpl
import pytest
from matplotlib import pyplot

import bksens
from bksens import BksensError
from bksens.report import writing
from tests.report.cases import HOSTILE, HOSTILE_COVARIATES, case


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(file.read_text(encoding="utf-8"))
        encoded = (link.partition(",")[2] for link in self.links if "image/svg" in link)
        self.images = [base64.b64decode(each).decode() for each in encoded]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href", "srcset")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    return cache(lambda name: case(name).report(folder / f"{name}.html", alpha=0.1))


@pytest.mark.parametrize(
    ("name", "n_images", "phrases"),
    [
        (
            "hostile",
            4,
            ["49 degrees", HOSTILE["outcome"], *HOSTILE["mediators"], *HOSTILE_COVARIATES],
        ),
        ("nine", 2, ["No path diagram", "given as a covariance"]),
    ],
)
def test_the_report_is_complete_and_self_contained(name, n_images, phrases, written):
    results, page = case(name), Page(written(name))
    rv_ci = results.robustness_value(alpha=0.1).loc["direct", "rv_ci"]
    always = [
        re.sub(r"(?<=[ (])-", "−", results.interpret(0.1)),
        f"{rv_ci:.3f}",
        "Seed7",
        f"bksens {bksens.__version__}",
    ]
    assert [phrase for phrase in always + phrases if phrase not in page.text] == []
    assert all(link.startswith("data:") for link in page.links)
    assert not page.tags & {"script", "b", "iframe", "object"}
    assert not re.search(r"url\(|@import", page.text)
    assert len(page.images) == n_images
    assert not any(re.search(r'href="[^#]|url\([^#]', image) for image in page.images)
    assert "90% Wald CI" in page.text
    assert not pyplot.get_fignums()


def test_the_users_style_neither_changes_the_report_nor_is_changed(written, tmp_path):
    plain = written("nine")
    with mpl.rc_context({"text.usetex": True, "font.size": 30}):
        styled = case("nine").report(str(tmp_path / "styled.html"), alpha=0.1)
        assert (mpl.rcParams["font.size"], mpl.rcParams["svg.hashsalt"]) == (30, None)
    assert plain.read_bytes() == styled.read_bytes()


def test_a_bad_path_or_level_is_named_and_spares_an_earlier_report(tmp_path):
    results, earlier = case("bare"), tmp_path / "earlier.html"
    for path, message in ((tmp_path, "a folder"), (earlier / "x", "not exist"), (3, "path=3")):
        with pytest.raises(BksensError, match=message):
            results.report(path)
    earlier.write_text("earlier")
    with pytest.raises(BksensError, match="alpha"):
        results.report(earlier, alpha=95)
    assert earlier.read_text() == "earlier"


@pytest.mark.parametrize("suffix", [".pdf", ".doc", ".rtf", ".odt", ".XLSX"])
def test_a_format_that_is_not_written_is_refused(suffix, tmp_path):
    with pytest.raises(BksensError, match=f"{suffix} file.*html"):
        case("bare").report(tmp_path / f"report{suffix}")
    assert not list(tmp_path.iterdir())


def test_a_write_that_fails_halfway_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch):
    def half(path, content):
        path.write_text(content[:2].decode())
        raise OSError("No space left on device")

    earlier = tmp_path / "report.html"
    earlier.write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(OSError, match="No space"):
        writing._replace({earlier: b"later"})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_link_stays_a_link_and_a_private_file_stays_private(tmp_path):
    real, link = tmp_path / "real.html", tmp_path / "link.html"
    real.touch(0o600)
    link.symlink_to(real)
    writing._replace({link: b"later"})
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (1, "later", 0o600)
