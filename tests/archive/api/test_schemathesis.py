"""No request that the OpenAPI description suggests, valid or not, makes the server fail."""

import hashlib
import json
from urllib.parse import urlsplit

import numpy as np
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode

from gapless.addresses import free_port
from tests.archive.api.serving import iso, serving

NAMES = ["number", "mixed", "empty"]
TIMES = [iso(-5), iso(2), iso(10**6), "now", "-200y", "@0", "1679-01-01T00:00Z", "2260-12-31T00:00Z"]
SPANS = ["0", "1ns", "1s", "7m", "200y"]
OPERATORS = ["mean_999999999", "median_1", "optimLastSample_1", "firstFill_99999999", "ncount", "caplotbinning_1"]
# Random text would stop at the first check. These take a request on into the read.
PLAUSIBLE = (
    dict.fromkeys(["channel", "reference", "pv"], NAMES)
    | dict.fromkeys(["from", "to", "at"], TIMES)
    | dict.fromkeys(["step", "width", "within", "tolerance"], SPANS)
    | {"pp": OPERATORS, "tz": ["UTC"], "field": [None, "a"], "limit": [None], "label": [None], "regex": [None]}
)
EXAMPLES = 12


@pytest.fixture(scope="module")
def served(postgres_server, redis_server, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
        with serving(postgres_server, tmp_path_factory.mktemp("storage"), redis_url=redis_server.url) as server:
            server.record("number", range(5), [1.0, np.nan, np.inf, 1e308, -1e308], [(1, 2, "x")], event=range(5))
            server.compact()
            server.record("mixed", range(5), [2**64 - 1, "a", np.eye(2), {"a": [1]}, b"b"])
            server.record("empty", [], [])
            yield server


def make_plausible(parameters, data):
    for name in sorted(parameters.keys() & PLAUSIBLE.keys()):
        value = data.draw(st.sampled_from(PLAUSIBLE[name]))
        if value is None:
            del parameters[name]
        else:
            parameters[name] = [value] if isinstance(parameters[name], list) else value


def make_harmless(case, folder):
    """A storage's URL must lead neither to another host nor to a folder outside the test's, and nothing may wait."""
    if isinstance(case.body, dict) and isinstance(case.body.get("url"), str):
        case.body["url"] = str(folder / hashlib.sha256(ascii(case.body["url"]).encode()).hexdigest()[:2])
    elif case.path.startswith("/api/v1/storages") and not isinstance(case.body, dict):
        case.body = {} if case.method in ("POST", "PATCH") else case.body
    if case.path == "/api/v1/live":
        case.query, case.body = (case.query or {}, case.body if isinstance(case.body, dict) else {})
        (case.body if case.method == "POST" else case.query)["duration"] = "1ms"
    if case.path == "/api/v1/compaction":
        case.query = {"wait": 0.01}


def test_no_route_fails(served, tmp_path):
    document = served.json("/openapi.json")
    assert "422" not in {
        status for path in document["paths"].values() for op in path.values() for status in op["responses"]
    }
    operations = [result.ok() for result in schemathesis.openapi.from_dict(document).get_all_operations()]
    assert {"/api/v1/data", "/api/v1/datasets", "/retrieval/data/getDataAtTime"} <= {op.path for op in operations}
    answered, failures = set(), []

    def attempt(case, data):
        if data.draw(st.booleans()):
            for parameters in (case.query, case.body):
                if isinstance(parameters, dict) and not {"Catalog", "Workflows"} & set(case.operation.tags or ()):
                    make_plausible(parameters, data)
        make_harmless(case, tmp_path)
        response = case.call(base_url=served.url, timeout=60, allow_redirects=False)
        assert urlsplit(response.request.url).port == served.port
        if response.status_code >= 500 or response.status_code == 422:
            failures.append((case.as_curl_command(), response.status_code, response.text))
        elif response.status_code >= 400:
            assert json.loads(response.content)["message"]
        else:
            answered.add(case.path)

    quick = settings(max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
    for operation in operations:
        cases = st.one_of(operation.as_strategy(generation_mode=mode) for mode in GenerationMode)
        quick(given(cases, st.data())(lambda case, data: attempt(case, data)))()
    assert failures == []
    assert {"/api/v1/data", "/api/v1/values", "/api/v1/datasets"} <= answered
