"""A real API server refuses what the models refuse, and names the field."""

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from gapless_operator.kubernetes.crds.definitions import DEFINITIONS
from tests.cluster.drivers.kubectl import Kubectl, Refused, resource
from tests.cluster.sandbox import REPOSITORY, tools
from tests.support.specs import MQTT, NAMES, OPCUA, UNWORKABLE, spec_of, specs

BY_KIND = {definition.kind.name: definition for definition in DEFINITIONS}


def subscription(**spec):
    return resource("Subscription", "a", {"source": {"protocol": "ca"}, "channels": ["A"], **spec})


def pool(**spec):
    return resource("WorkerPool", "a", spec)


def workflow(**spec):
    step = {"name": "s", "command": ["true"]}
    return resource("Workflow", "a", {"input": {"matchLabels": {"kind": "raw"}}, "steps": [step], **spec})


@pytest.fixture(scope="module")
def kubectl(control_plane):
    return Kubectl(control_plane.kubeconfig, "default", tools.program("kubectl"))


@pytest.fixture(scope="module")
def admit(control_plane):
    """What the server would store, or None if it refuses."""
    with control_plane.client() as client:

        def post(body):
            path = BY_KIND[body["kind"]].kind.path("default")
            reply = client.post(path, json=body, params={"dryRun": "All", "fieldValidation": "Strict"})
            assert reply.status_code in (201, 400, 422), reply.text
            return reply.json() if reply.is_success else None

        yield post


def read(body):
    """The model's spec, or None if it refuses."""
    try:
        written = {"metadata": {"name": body["metadata"]["name"]}, "spec": body.get("spec", {})}
        return BY_KIND[body["kind"]].model.model_validate(written).spec
    except ValidationError:
        return None


def named(field):
    """An unknown zone is an error within its rule, which the server reports with the message and without the path."""
    return "spec: .*timeZone " if field.endswith("timeZone") else f"spec.{field}: "


INVALID = [
    (subscription(chanels=["A"]), 'unknown field "spec.chanels"'),
    (resource("Subscription", "a", {"channels": ["A"]}), "spec.source: Required"),
    (subscription(replicas=4), "spec.replicas"),
    (subscription(replicas="2"), "spec.replicas"),
    (subscription(channels=["A", " B"]), "spec.channels[1]"),
    (subscription(channels=["A\nB"]), "spec.channels[0]"),
    (subscription(channels=[""]), "spec.channels[0]"),
    (subscription(channels=["é" * 401]), "spec.channels[0]"),
    (subscription(retention="soon"), "spec.retention"),
    (subscription(retention="0d"), "spec.retention"),
    (subscription(retention=90), "spec.retention"),
    (subscription(eventNumber={"userTag": True}), "spec.eventNumber: .* needs the protocol pva"),
    (subscription(source={"protocol": "ca", "options": {"a": "b"}}), "spec.source.options: .* only for a plug-in"),
    (subscription(source={"protocol": "CA"}), "spec.source.protocol"),
    (subscription(source={"protocol": "ca", "secret": "../tls"}), "spec.source.secret"),
    (subscription(source={"protocol": "ca", "mqtt": {}}), "spec.source.mqtt: .* only for the protocol mqtt"),
    (subscription(source={"protocol": "mqtt", "mqtt": {"valuePath": "a", "format": "text"}}), "mqtt.format: .* json"),
    (subscription(**spec_of(MQTT | {"epics": {}})), "spec.source.epics: .* only for the protocols ca and pva"),
    *((subscription(**spec), f"{named(field)}.*{words}") for spec, field, words in UNWORKABLE),
    (subscription(audit={"period": "0.0001s"}), "spec.audit.period"),
    (subscription(retention="201y"), "spec.retention"),
    (subscription(transforms=[{}]), "spec.transforms[0]: .* exactly one of onChange"),
    (subscription(transforms=[{"onChange": {}, "sample": {"period": 1}}]), "spec.transforms[0]: .* exactly one"),
    (subscription(transforms=[{"deadband": {}}]), "spec.transforms[0].deadband: .* exactly one of absolute"),
    (subscription(transforms=[{"deadband": {"absolute": "-1"}}]), "spec.transforms[0].deadband.absolute"),
    (subscription(validation={"maxBytes": "65Mi"}), "spec.validation.maxBytes: .* at most 64Mi"),
    (subscription(validation={"maxBytes": 2**26 + 1}), "spec.validation.maxBytes: .* at most 64Mi"),
    (subscription(validation={"maxBytes": "1MB"}), "spec.validation.maxBytes"),
    (subscription(eventNumber={}), "spec.eventNumber: .* exactly one of nanosecondBits"),
    (pool(role="Acquisition"), "spec.role"),
    (pool(replicas=-1), "spec.replicas"),
    (pool(selector={"matchExpressions": [{"key": "a", "operator": "In"}]}), "matchExpressions[0].values: .* need"),
    (pool(env=[{"name": "A", "value": "1", "valueFrom": {}}]), "spec.env[0]: .* only one of value"),
    (pool(volumes=[{"name": "a"}]), "spec.volumes[0]: .* exactly one source"),
    (pool(resources={"requests": {"memory": "1GB"}}), "spec.resources.requests.memory"),
    (resource("WorkerPool", "a" * 64, {}), "metadata.name has at most 63"),
    (workflow(input={}), "spec.input: .* at least one label"),
    (workflow(steps=[{"name": "s", "command": ["true"]}] * 2), "spec.steps: .* one name"),
    (workflow(steps=[{"name": "s", "command": ["x" * 16000] * 5}]), "spec.steps[0]: .* at most 64 KiB"),
    (workflow(output={"labels": {"kind": "raw", "more": "x"}}), "spec.output: .* its own output"),
]


@pytest.mark.parametrize(("body", "message"), INVALID, ids=[message.partition(":")[0] for _, message in INVALID])
def test_kubectl_apply_refuses_an_invalid_spec_and_names_the_field(kubectl, body, message):
    assert read(body) is None
    with pytest.raises(Refused, match=message.replace("[", r"\[")):
        kubectl.apply(body, options="--dry-run=server")


def examples():
    for path in sorted((REPOSITORY / "examples").rglob("*.yaml")):
        for body in yaml.safe_load_all(path.read_text()):
            if body and body["kind"] in BY_KIND:
                yield body


VALID = [
    *examples(),
    {key: value for key, value in pool().items() if key != "spec"},
    pool(volumes=[{"name": "a", "configMap": {"name": "b"}}], resources={"limits": {"cpu": 2, "memory": "1.5Gi"}}),
    subscription(channels=["温度 [°C]", "é" * 400], validation={"maxBytes": "64Mi"}, retention="1d12h"),
    subscription(source={"protocol": "site", "options": {"a": "b"}}, eventNumber={"userTag": True}),
    *(subscription(**spec_of(source | {source["protocol"]: {}})) for source in (MQTT, OPCUA, {"protocol": "tango"})),
    subscription(**spec_of(MQTT | {"mqtt": {"valuePath": "a", "format": "number", "timeZone": "Europe/Berlin"}})),
    subscription(**spec_of(OPCUA, ["malformed", NAMES["opcua"]])),
    workflow(output={"labels": {"kind": "reduced"}}),
]


@pytest.mark.parametrize("body", VALID, ids=[f"{body['kind']}-{body['metadata']['name']}" for body in VALID])
def test_the_server_keeps_a_valid_spec_and_its_defaults_are_the_models(admit, body):
    stored = admit(body)
    assert stored is not None
    assert read(stored) == read(body) is not None


_numbers = st.from_regex(r"(0|[1-9][0-9]?)(\.[05])?", fullmatch=True)
_odd_text = st.text("aZ9:. \t\n\x00\x1f\x7f\x85\xa0\u2003\u2028\u3000\u200bé温", max_size=4)
_sizes = st.integers(-1, 2**27) | st.builds("{}{}".format, _numbers, st.sampled_from(["k", "Ki", "M", "Mi", "G", "m"]))
_durations = st.integers(-1, 10**10) | st.builds("{}{}".format, _numbers, st.sampled_from(["", "s", "h", "y", "x"]))
_widths = st.fixed_dictionaries({}, optional=dict.fromkeys(["absolute", "percent"], _numbers | st.integers(-1, 2)))
_transforms = st.fixed_dictionaries(
    {}, optional={"onChange": st.just({}), "deadband": _widths, "sample": st.fixed_dictionaries({"period": _durations})}
)
_fields = {
    "channels": st.lists(_odd_text, max_size=2),
    "retention": _durations,
    "validation": st.fixed_dictionaries({"maxBytes": _sizes}),
    "transforms": st.lists(_transforms, max_size=2),
    "eventNumber": st.fixed_dictionaries({}, optional={"nanosecondBits": st.integers(0, 30), "userTag": st.booleans()}),
}


@settings(max_examples=1200)
@given(st.one_of(specs, *(st.fixed_dictionaries({name: values}) for name, values in _fields.items())))
def test_the_server_and_the_model_agree_on_what_is_valid(admit, spec):
    body = subscription(**spec)
    stored = admit(body)
    assert (stored and read(stored)) == read(body)
    assert (stored is None) == (read(body) is None)


def test_short_names_columns_explanations_and_scaling_work(kubectl):
    kubectl.apply(subscription(), pool())
    kubectl("scale gpool/a --replicas=3")
    assert kubectl("get gsub").split()[:6] == ["NAME", "PROTOCOL", "POOL", "ACTIVE", "VALIDATING", "WAITING"]
    assert kubectl("get gpool --no-headers").split()[:3] == ["a", "Acquire", "3"]
    assert "no single fault loses a sample" in " ".join(kubectl("explain gsub.spec.replicas").split())
    kubectl("delete gapless --all")
