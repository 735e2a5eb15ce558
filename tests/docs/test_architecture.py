"""The code is laid out as docs/architecture.md says. `make lint` checks its layers."""

import ast
import importlib
import re
from collections import Counter, defaultdict

from tests.docs.examples import ROOT

MAP = (ROOT / "docs/architecture.md").read_text().partition("## A map of the code")[2].partition("\n## ")[0]
ARCHIVE = ROOT / "archive/gapless_archive"
PACKAGES = [ARCHIVE, ROOT / "worker/gapless_worker"]
OWNERS = {
    table: owner
    for owner, tables in re.findall(r"^\| `(\w+)/` \| (.*)", MAP.partition("### Who owns")[2], re.MULTILINE)
    for table in re.findall(r"`(\w+)`", tables)
}


def test_each_function_in_the_map_is_where_it_says():
    places = re.findall(r"`([\w/]+\.py):(\w+)`", MAP)
    assert len(places) > 20
    for path, name in places:
        [file] = (package / path for package in PACKAGES if (package / path).exists())
        assert re.search(rf"(def|class) {name}\b|^{name} =", file.read_text(), re.MULTILINE), (path, name)


def test_no_folder_has_over_15_modules():
    files = (
        file
        for top in ("archive", "cli", "common", "operator", "worker", "tests")
        for file in ROOT.glob(f"{top}/**/*.py")
    )
    counts = Counter(file.parent for file in files if file.name != "__init__.py")
    assert [folder for folder, count in counts.items() if count > 15] == []


def test_every_table_has_an_owner():
    migrations = "".join(file.read_text() for file in ROOT.glob("common/gapless_common/migrations/*.sql"))
    assert set(re.findall(r"CREATE TABLE (\w+)", migrations)) == OWNERS.keys()


def subjects(text, package):
    """The tables that a statement changes. For a query, the package's outermost, or else all that it reads."""
    if changed := [name for name in re.findall(r"(?:INSERT INTO|UPDATE|DELETE FROM) (\w+)", text) if name in OWNERS]:
        return changed
    matches = [match for match in re.finditer(r"\b(?:FROM|JOIN) (\w+)", text) if match[1] in OWNERS]
    read = [m[1] for m in sorted(matches, key=lambda m: text.count("(", 0, m.start()) - text.count(")", 0, m.start()))]
    own = [name for name in read if OWNERS[name] == package]
    return own[:1] or read if text.lstrip().startswith(("SELECT", "WITH")) else []


def statements(node, module):
    """All strings, with the module's constants filled in."""
    if isinstance(node, ast.JoinedStr):
        parts = (part.value for part in node.values)
        return ["".join(p if isinstance(p, str) else str(vars(module).get(ast.unparse(p), "?")) for p in parts)]
    if isinstance(node, ast.Constant):
        return [node.value] if isinstance(node.value, str) else []
    return [text for child in ast.iter_child_nodes(node) for text in statements(child, module)]


def test_a_tables_statements_are_in_one_or_two_modules_of_its_owner():
    modules = defaultdict(set)
    for file in ARCHIVE.rglob("*.py"):
        path = file.relative_to(ARCHIVE)
        module = importlib.import_module(".".join(["gapless_archive", *path.with_suffix("").parts]))
        for text in statements(ast.parse(file.read_text()), module):
            for table in subjects(text, path.parts[0]):
                modules[table].add(path.as_posix())
    assert len(modules) > 25
    strays = {
        t: found for t, found in modules.items() if len(found) > 2 or {f.split("/")[0] for f in found} != {OWNERS[t]}
    }
    assert not strays, strays
