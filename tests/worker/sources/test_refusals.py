"""A spec that cannot work is refused, and one that its source could record by never is."""

import json

import pytest
from hypothesis import given, settings
from pydantic import ValidationError

from gapless_common.resources.source import SourceSpec
from gapless_common.resources.subscription import SubscriptionSpec
from gapless_worker.source import SourceContext
from gapless_worker.sources.epics.addresses import SearchPlan
from gapless_worker.sources.mqtt.topics import filter_fault
from gapless_worker.sources.opcua.nodes import parse_address
from gapless_worker.sources.recorder import Recorder
from gapless_worker.sources.registry import load_source
from gapless_worker.sources.tango import source as tango
from tests.support.commands import invoke
from tests.support.site import resource
from tests.support.specs import UNWORKABLE, specs


@pytest.mark.parametrize(("spec", "field", "words"), UNWORKABLE, ids=[words for _, _, words in UNWORKABLE])
def test_check_refuses_it_and_names_the_field(tmp_path, spec, field, words):
    (tmp_path / "a.yaml").write_text(json.dumps(resource("Subscription", "a", spec)))
    said = invoke("http://127.0.0.1:1", "check", str(tmp_path), "--json", code=1).output
    [problem] = json.loads(said)["problems"]
    assert (problem["field"], words in problem["message"]) == (f"spec.{field}", True)
    assert "hunter2" not in said


def can_record(spec):
    """By the source's own parsers, none of which touches the network."""
    source, name = SourceSpec.model_validate(spec["source"]), spec["channels"][0]
    try:
        if source.protocol in ("ca", "pva"):
            return bool(SearchPlan.of(source, {}, "EPICS_CA", 5064, 5064))
        load_source(source.protocol)(SourceContext(source, Recorder()))
        if source.protocol == "opcua":
            return bool(parse_address(name))
    except ValueError:
        return False
    return not filter_fault(name) if source.protocol == "mqtt" else bool(tango._NAME.fullmatch(name))


@settings(max_examples=1000)
@given(specs)
def test_what_a_source_could_record_by_is_accepted(spec):
    try:
        SubscriptionSpec.model_validate(spec)
    except ValidationError:
        assert not can_record(spec)
