"""What is generated is current. `make generate` writes it."""

import re
import subprocess

import pytest

from scripts.generate_docs import regenerated
from tests.docs.examples import PAGES, ROOT


def test_the_code_of_the_protos_is_current(tmp_path):
    subprocess.run([ROOT / "scripts/generate-protos", tmp_path], check=True)
    generated = {path.name: path.read_text() for path in (tmp_path / "gapless_protos").iterdir()}
    assert generated == {path.name: path.read_text() for path in (ROOT / "protos/gapless_protos").glob("*_pb2*")}


@pytest.mark.parametrize("page", [p for p in PAGES if "<!-- generated" in p.read_text()], ids=lambda page: page.stem)
def test_the_generated_parts_of_the_docs_are_current(page):
    assert regenerated(page.read_text()) == page.read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_in_the_docs_leads_somewhere_and_every_page_is_in_the_index():
    broken, indexed = [], set()
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = (page.parent / path).resolve() if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
            if page == ROOT / "README.md":
                indexed.add(target)
    assert broken == []
    assert set(PAGES[1:]) - indexed == set()
