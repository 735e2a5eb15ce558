"""Lists, CSV, engineconfig XML and EPICS databases."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless.folder.resources import parse_file
from gapless.importers.harvest import Channel, Harvest, Place
from gapless.importers.inputs import Reading, read_input
from gapless.importers.macros import expand, parse_definitions
from gapless.importers.subscriptions import Template, as_subscriptions, as_yaml
from gapless.text import BadInput

EXAMPLES = Path(__file__).parents[2] / "examples" / "import"
FOUR = {"SR:VAC:01:P": 0, "SR:VAC:02:P": 0, "SR:COOL:01:T": 10, "SR:COOL:02:T": 0.5}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, name="in", protocol="ca", **reading):
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        read_input(name, Reading(**reading), harvest := Harvest(protocol))
        return harvest

    return read


def periods(harvest, errors=()):
    """Each channel's scan period, or 0. `errors` are the lines that must have been reported."""
    assert [int(error.split(":")[1]) for error in harvest.errors] == list(errors), harvest.errors
    return {name: channel.scan_period for name, channel in harvest.channels.items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("channels.txt", FOUR | {"SR:CAM:01:Image": 0}),
        ("channels.csv", FOUR),
        ("engine.xml", FOUR),
        ("gauge.db", {"SR:VAC:01:P": 0, "SR:VAC:01:P.HIHI": 0, "SR:VAC:01:T": 10}),
    ],
)
def test_each_format_is_recognised_however_it_was_saved(read, example, expected, encoding, newline):
    content = (EXAMPLES / example).read_text().replace("\n", newline).encode(encoding)
    assert periods(read(content, macros={"P": "SR:VAC:"})) == expected


@pytest.mark.parametrize(
    ("line", "name", "period"),
    [
        ("A:B 10", "A:B", 0),
        ("A:B,10,SCAN,,", "A:B", 10),
        ("A:B , 10 , scan", "A:B", 10),
        ("A:B;0,5;scan", "A:B", 0.5),
        ("A:B 0,5 scan", "A:B", 0.5),
        ("A:B\tScan\t1:00:30", "A:B", 3630),
        ("A:B 100 ms scan // why, not", "A:B", 0.1),
        ("A:B,1e1,scan # a comment, with; delimiters", "A:B", 10),
        ("A:B,,monitor", "A:B", 0),
        ("A:B,", "A:B", 0),
        ('"A,B",2,"scan"', "A,B", 2),
        ('"A,B"', "A,B", 0),
        ("SR{Mag:1,2}I-I,2,scan", "SR{Mag:1,2}I-I", 2),
        ('A.{"dbnd":{"abs":1.5},"arr":{"s":2}}', 'A.{"dbnd":{"abs":1.5},"arr":{"s":2}}', 0),
        ("A#1", "A#1", 0),
        ("007", "007", 0),
    ],
)
def test_a_line_of_a_list(read, line, name, period):
    assert periods(read(line)) == {name: period}


def test_other_protocols_have_other_names(read):
    assert periods(read("plant/#\nhall a/door,2,scan\n", protocol="mqtt")) == {"plant/#": 0, "hall a/door": 2}
    assert periods(read("ns=2;s=A\nns=2;i=7;5;scan\n", protocol="opcua")) == {"ns=2;s=A": 0, "ns=2;i=7": 5}


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#NAME?"])
def test_a_spreadsheets_error_is_not_a_comment(read, cell):
    assert periods(read(f"PV,Period,Method\nA:1,{cell},scan\nA:2,2,scan"), [2]) == {"A:2": 2}


def test_a_number_after_a_space_is_not_cut_from_a_name_that_may_have_it(read):
    assert periods(read('ns=2;s=Tank 1\n"ns=2;s=Tank 2"\n', protocol="opcua"), [1]) == {"ns=2;s=Tank 2": 0}


@pytest.mark.parametrize("text", ["Channel,PV Name\n0,A:B", "Signal,PV\nPressure,A:B", "Record,Name\nA:B,Pressure"])
def test_of_two_columns_that_may_hold_the_name_the_surer_one_counts(read, text):
    assert periods(read(text)) == {"A:B": 0}


@pytest.mark.parametrize(
    "line",
    [
        "B:1 scan",
        "B:1 0 scan",
        "B:1 -1",
        "B:1 nan scan",
        "B:1 1 scna",
        "B:1,B:2",
        "B:1 1 2",
        '"B:1',
        ",1,scan",
        "B:1;1,000;scan",
        "B:1 1 scan monitor",
        "B\x1b:1",
        "B" * 401,
        "B" * 20_000,
    ],
    ids=lambda line: ascii(line[:20]),
)
def test_a_line_that_is_not_understood_is_reported_and_the_rest_is_kept(read, line):
    assert periods(read(f"A:1\n{line}\nC:1\n"), errors=[2]) == {"A:1": 0, "C:1": 0}


def test_a_spreadsheet_with_a_title_and_columns_of_its_own(read):
    harvest = read(
        "sep=;\nVacuum;;;\n;;;\nDescription;Sampling Method;PV Name;Period (ms)\n"
        '"pump #3;\nnorth";Scan;A:1;500\n;;;\n;;A:2;n/a\n;sacn;A:3;1\nTotal;;;501\n'
    )
    assert periods(harvest, errors=[9]) == {"A:1": 0.5, "A:2": 0}
    assert harvest.notes == [
        "in:2: taken as a title",
        "in:4: columns that are not used: Description",
        "in:10: taken as a total",
    ]


def test_a_list_pasted_from_a_page(read):
    assert periods(read("```\nVacuum channels, north\nA:1 １０ scan\n```\n")) == {"A:1": 10}


def test_a_legacy_encoding_is_never_guessed(read):
    content = "# für später\nA:1\nKühlung\n".encode("cp1252")
    assert periods(harvest := read(content), errors=[3]) == {"A:1": 0}
    assert "--encoding" in harvest.errors[0]
    assert periods(read(content, encoding="cp1252")) == {"A:1": 0, "Kühlung": 0}
    declared = (EXAMPLES / "engine.xml").read_text().replace("UTF-8", "ISO-8859-1").encode("latin-1")
    assert read(declared).channels["SR:COOL:01:T"].group == "Kühlung"


def test_of_two_lines_for_one_channel_the_one_that_stores_more_wins(read):
    harvest = read("A:1 10 scan\nA:1\nB:1 1 scan\nB:1 5 scan\nC:1\nC:1\n")
    assert periods(harvest) == {"A:1": 0, "B:1": 1, "C:1": 0}
    assert harvest.notes == [
        "in:2: A:1 is also at in:1; kept as at in:2",
        "in:4: B:1 is also at in:3; kept as at in:3",
        "in:6: C:1 is also at in:5; kept once",
    ]


def engine_config(*channels, doctype=""):
    rows = "".join(f"<channel>{channel}</channel>\n" for channel in channels)
    return f"{doctype}<engineconfig><group><name>g</name>\n{rows}</group></engineconfig>"


def test_faults_in_an_engine_config_have_their_lines(read):
    content = engine_config(
        "<name> A&amp;B </name><period>01:00:00</period><scan/><disable/>",
        "<period>1</period>",
        "<name>C</name><period>soon</period><scan/>",
        "<name>D</name><period>1</period><scna/>",
    )
    assert periods(harvest := read(content), errors=[3, 4, 5]) == {"A&B": 3600, "D": 0}
    assert harvest.notes == ["in:2: A&B would disable its group, but the group is always recorded"]
    assert periods(read(content[:-30]), errors=[5]) == {}
    assert "nested more than" in read("<a>" * 100_000).errors[0]


def test_no_entity_is_loaded_or_expanded(read):
    Path("outside").write_text("LEAKED")
    Path("outside.dtd").write_text('<!ENTITY e "LEAKED">')
    for doctype in [
        '[<!ENTITY e SYSTEM "outside">]',
        'SYSTEM "outside.dtd"',
        '[<!ENTITY % d SYSTEM "outside.dtd">%d;]',
    ]:
        harvest = read(
            engine_config("<name>A&e;</name>", "<name>B</name>", doctype=f"<!DOCTYPE engineconfig {doctype}>")
        )
        assert list(harvest.channels) == ["B"]
        assert "in:2: the entity e is not loaded" in harvest.errors[0]
    inner = read(engine_config("<name>&e;</name>", doctype='<!DOCTYPE engineconfig [<!ENTITY e "ha">]>'))
    assert "entities are not expanded" in inner.errors[0]


def test_a_database_as_an_ioc_reads_it(read):
    Path("more.db").write_text('record(ai, "$(P)MORE") { info(archive, "VAL") }')
    content = """\
        # record(ai, "COMMENTED") { info(archive, "") } $(UNSET)
        record(ai, $(P)BARE)
        grecord("ai", "${P}{A}") {
            field(DESC, "a \\" ) } # quote") field(INP, {const: [1, "x)"]}) field(OUT, "$(UNSET)")
            info(Q:group, {"g": {+id: "x"}})
            info("archive", "5.0 VAL SCAN")   # a comment
        }
        $(SIM=#) record(ai, "SIMULATED") { info(archive, "") }
        alias("$(P)BARE", "OTHER")
        breaktable(curve) { 0 0 1 1 }
        record("*", "$(P)BARE") { info(archive, "Scan, 00:01:00") }
        record(ai, "GONE") { info(archive, "") }
        record("#", "GONE")
        include "more.db"
    """
    expected = {"X:{A}": 0, "X:{A}.SCAN": 0, "X:BARE": 60, "X:MORE": 0}
    assert periods(read(content, macros={"P": "X:"})) == expected


def test_faults_in_a_database_cost_only_their_records(read):
    content = """\
        record(ai, "A") { info(archive, "") }
        record(ai, "$(P)B") { info(archive, "") }
        record(ai, "C") { info(archive, "policy:slow") }
        record(ai, "D") { field(DESC, "open"
        record(ai, "E") { info(archive, "1") }
        recrod(ai, "F")
        include "absent.db"
    """
    harvest = read(content)
    assert periods(harvest, errors=[4, 4, 6, 7, 2, 3]) == {"A": 0, "E": 0}
    assert "give it with --macros P=" in harvest.errors[4]
    assert "does one include itself" in read('include "self.db"', "self.db").errors[0]


def test_macros():
    macros = parse_definitions(['A=1, B = "x,y",C=$(A)$(A)', "N1=one,E=,LOOP=$(LOOP)"])
    assert expand("$(B) ${C} $(N$(A)) $(Z=$(Y=d)) [$(E=no)] $(C,A=2) ${Z} $(", macros) == "x,y 11 one d [] 22 $(Z) $("
    with pytest.raises(BadInput, match="refers to itself"):
        expand("$(LOOP)", macros)


@given(
    st.lists(
        st.tuples(
            st.text(st.characters(categories=["L", "N", "P", "S"], exclude_characters="\ufffd"), min_size=1),
            st.text(st.characters(categories=["L", "N", "P", "Zs"], exclude_characters="\ufffd")),
            st.sampled_from([0, 0.001, 0.0125, 1, 86400 * 400]),
        ),
        unique_by=lambda row: row[0],
    )
)
def test_what_is_printed_reads_back_as_the_same_channels(rows):
    channels = [Channel(name, Place(group), period, bool(period), group, "ca") for name, group, period in rows]
    contents = parse_file(as_yaml(as_subscriptions(channels, Template())).encode(), "out.yaml")
    assert contents.problems == []
    specs = [resource.spec for resource in contents.resources.values()]
    found = [
        (name, spec.transforms[0].sample.period if spec.transforms else 0) for spec in specs for name in spec.channels
    ]
    assert len(found) == len(rows)
    assert dict(found) == pytest.approx({name: period for name, _, period in rows})


@pytest.mark.parametrize("prefix", ["A:", "é<" * 100])
def test_subscriptions_fit_kubectl_apply(prefix):
    names = [f"{prefix}{number}" for number in range(12_000)]
    documents = as_subscriptions([Channel(name, Place("x"), protocol="ca") for name in names], Template())
    assert [name for document in documents for name in document["spec"]["channels"]] == names
    assert len({document["metadata"]["name"] for document in documents}) == len(documents) > 2
    assert max(len(json.dumps(document).replace("<", "\\u003c")) for document in documents) < 256 * 1024
