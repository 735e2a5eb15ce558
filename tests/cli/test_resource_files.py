"""What one YAML file yields: its resources, or problems with file, line and field."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless.folder.resources import MAX_PROBLEMS, load_file, parse_file
from gapless.text import MAX_FILE_BYTES
from gapless_common.resources.snapshot import Entry, Snapshot
from tests.support.site import as_yaml, subscription

GOOD = """\
apiVersion: gapless.dev/v1alpha1
kind: Subscription
metadata:
  name: ring
spec:
  source:
    protocol: ca
  replicas: 2
  channels:
    - A
    - Kühlung
"""


def parse(text):
    return parse_file(text.encode(), "ring.yaml")


def only(contents):
    assert contents.problems == []
    [resource] = contents.resources.values()
    return resource


def problems(text):
    contents = parse(text)
    assert contents.resources == {}
    return [str(problem) for problem in contents.problems]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(encoding, newline):
    spec = only(parse_file(GOOD.replace("\n", newline).encode(encoding), "ring.yaml")).spec
    assert (spec.channels, spec.replicas) == (["A", "Kühlung"], 2)


def test_a_legacy_encoding_is_refused_in_a_name_but_harmless_in_a_comment():
    [problem] = parse_file(GOOD.encode("cp1252"), "ring.yaml").problems
    assert (problem.line, "save the file as UTF-8" in problem.message) == (11, True)
    commented = GOOD.replace("- Kühlung", "- B # Kühlung").encode("cp1252")
    assert only(parse_file(commented, "ring.yaml")).spec.channels == ["A", "B"]


def test_names_that_look_like_other_things_stay_text():
    names = ["123", "on", "1:30", "007", "1e3", "0x1F", "null", "~", "true", "2026-01-01", "1.50", "1_000", ".inf", "="]
    text = GOOD + "".join(f"    - {name}\n" for name in names)
    resource = only(parse(text.replace("name: ring", "name: 2026\n  labels: {on: 1.10, empty: }")))
    assert resource.spec.channels[2:] == names
    assert (resource.metadata.name, resource.metadata.labels) == ("2026", {"on": "1.10", "empty": ""})


@given(st.lists(st.text(st.characters(categories=["L", "N", "P", "S"], exclude_characters="\ufffd"), min_size=1)))
def test_any_name_survives_the_file_and_the_snapshot(names):
    resource = only(parse(as_yaml(subscription("any", names))))
    assert resource.spec.channels == names
    snapshot = Snapshot(entries=[Entry(resource=resource, file="any.yaml", createdNs=1)])
    assert Snapshot.model_validate_json(snapshot.model_dump_json(exclude_none=True)) == snapshot


def test_documents_anchors_merges_and_unset_fields():
    text = GOOD.replace("  source:", "  transforms:\n  source:").replace("name: ring", "name: a\n  labels: &l {x: y}")
    text += "---\n---\n" + GOOD.replace("name: ring", "name: b\n  labels: &l {x: y}\n  annotations: {<<: *l, z: w}")
    first, second = parse(text).resources.values()
    assert (first.spec.transforms, second.metadata.annotations) == ([], {"x": "y", "z": "w"})


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("channels", "chanels", "ring.yaml:9: spec.chanels: is not a field; did you mean channels?"),
        (
            "protocol: ca",
            "protocol: ca\n    endPoint: x",
            "8: spec.source.endPoint: is not a field; did you mean endpoint?",
        ),
        ("replicas: 2", "transforms: [{deadband: {absolut: 1}}]", "8: spec.transforms[0].deadband.absolut: is not a"),
        ("Subscription", "subscripton", "2: kind: 'subscripton' is not a kind; did you mean Subscription?"),
        ("kind: Subscription\n", "", "1: kind: is required"),
        ("v1alpha1", "v2", "1: apiVersion: must be 'gapless.dev/v1alpha1', not 'gapless.dev/v2'"),
        ("replicas: 2", "replicas: two", "8: spec.replicas: must be a whole number, not 'two'"),
        ("replicas: 2", "replicas: true", "8: spec.replicas: must be a whole number"),
        ("replicas: 2", "replicas: 9", "8: spec.replicas: must be less than or equal to 3"),
        ("replicas: 2", "retention: 90", "8: spec.retention: '90' needs a unit"),
        ("replicas: 2", "eventNumber: {userTag: true}", "eventNumber.userTag needs the protocol pva"),
        ("replicas: 2", "retention: soon", "8: spec.retention: 'soon' is not a duration"),
        ("name: ring", "name: Ring_1", "4: metadata.name: must be lower-case letters and digits"),
        ("  source:\n    protocol: ca\n", "", "5: spec.source: is required"),
        ("- A", "- A: B", "10: spec.channels[0]: must be text; quote it"),
        ("- A", "-", "10: spec.channels[0]: is empty"),
        ("- A", '- "A\\e[2J"', "10: spec.channels[0]: 'A\\x1b[2J' contains a control character"),
        ("- A", '- "A', "10: not valid YAML"),
        ("- A", "- A\x07", "10: not valid YAML"),
        ("- A", "- A\0\0", "10: is not a text file"),
        ("- A", "- *A", "10: the alias *A has no anchor"),
        ("- A", "- !!python/object/apply:os.getpid []", "10: the tag"),
        ("  replicas", "\treplicas", "indent with spaces"),
        ("replicas: 2", "replicas: 2\n  replicas: 1", "9: 'replicas' is already set on line 8"),
        ("Kühlung\n", "B\n" + GOOD, "12: 'apiVersion' is already set on line 1; put a line of --- between"),
        ("Kühlung\n", "B\n---\n" + GOOD, "16: metadata.name: the Subscription ring is already defined on line 4"),
    ],
)
def test_a_mistake_is_one_problem_with_its_line_and_field(old, new, expected):
    [problem] = problems(GOOD.replace(old, new))
    assert expected in problem


def test_limits(tmp_path):
    assert "nested more than 32" in problems("- " * 1_000_000)[0]
    laughs = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
    assert "more than 2,000,000 values" in problems(laughs)[0]
    assert "no anchor" in problems("a: &a [*a]")[0]
    assert len(problems(GOOD + "    - []\n" * 1000)) == MAX_PROBLEMS + 1
    with (huge := tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    assert "larger than 64 MiB" in load_file(huge, "huge.yaml").problems[0].message


def test_a_file_cut_off_anywhere_gives_resources_or_problems():
    data = Path(__file__).parents[2].joinpath("examples/ring-vacuum.yaml").read_bytes()
    for end in range(data.index(b"apiVersion") + 1, len(data)):
        contents = parse_file(data[:end], "cut.yaml")
        assert bool(contents.resources) != bool(contents.problems)
        assert all(1 <= problem.line <= data[:end].count(b"\n") + 1 for problem in contents.problems)
