"""The site builds offline, holds every public name and notebook, and refuses a broken page."""

import html
import re
import shutil
import subprocess
import sys

import pytest

from tests.test_docs import DOCUMENTED, ROOT

pytestmark = pytest.mark.slow

OFFLINE_BUILD = """
import sys
from sphinx.cmd.build import main

def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise SystemExit(f"the build asked for the network: {arguments}")

sys.addaudithook(refuse)
sys.exit(main(["--quiet", "--fail-on-warning", "-c", "docs", ".", "build/site"]))
"""


def build(root):
    command = [sys.executable, "-c", OFFLINE_BUILD]
    return subprocess.run(command, cwd=root, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("checkout")
    for name in ("README.md", "LICENSE", "docs", "notebooks", "jaxmot", "benchmarks"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, root / name)
    built = build(root)
    assert built.returncode == 0, built.stderr
    return root / "build" / "site"


def read(path):
    return path.read_text(encoding="utf-8")


def test_the_reference_has_every_public_name(site):
    entries = re.findall(r'id="(?:module-)?jaxmot\.([\w.]+)"', read(site / "docs" / "api.html"))
    assert DOCUMENTED.keys() - set(entries) == set()


def test_a_name_in_a_guide_leads_to_its_entry(site):
    assert 'href="../api.html#jaxmot.match"' in read(site / "docs" / "guides" / "matching.html")


def test_the_gallery_has_a_picture_for_each_notebook(site):
    pictures = re.findall(r'<img [^>]*src="data:image/png[^"]+', read(site / "docs/gallery.html"))
    assert len(set(pictures)) == len(list(ROOT.glob("notebooks/*.ipynb")))


def test_formulas_are_typeset(site):
    page = html.unescape(read(site / "docs" / "explanations" / "paper.html"))
    assert "<mfrac>" in page and "$" not in page
    reference = read(site / "docs" / "api.html")
    assert "Σ<sub>i&lt;j</sub> fn(x<sub>i</sub>" in reference
    assert not re.search(r"[a-z]{2}<sub>", reference)  # an underscore in a name is no index


def test_all_that_a_page_loads_is_in_the_site(site):
    loaded = re.compile(r'<(?:script|img|link rel="stylesheet")[^>]* (?:src|href)="([^"?#]+)')
    files = [(page, link) for page in site.rglob("*.html") for link in loaded.findall(read(page))]
    for sheet in site.rglob("*.css"):
        files += [(sheet, link) for link in re.findall(r"url\([\"']?([^\"')]+)", read(sheet))]
    files = [page.parent / link for page, link in files if not link.startswith("data:")]
    assert {".js", ".css", ".png", ".ttf"} <= {file.suffix for file in files}
    assert [file for file in files if not file.is_file()] == []


def test_a_broken_link_or_formula_fails_the_build(site, tmp_path):
    root = shutil.copytree(site.parents[1], tmp_path / "checkout")
    with open(root / "docs" / "changelog.md", "a", encoding="utf-8") as page:
        page.write("\n[a](no-page.md), [b](inputs.md#no-heading), [c](no.py), $\\nocommand$\n")
    built = build(root)
    assert built.returncode
    for fault in ("no-page", "no-heading", "no.py", "nocommand"):
        assert fault in built.stderr
