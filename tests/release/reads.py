"""Every kind of read, by HTTP, by the client and by the command of whichever Gapless this interpreter has.

It is run as a script. Its input is JSON with `url`, `kinds`, `channels`, `start_ns` and `stop_ns`. Its output is the
answer to each read, by name. A name begins with `~` if the answer changes with time.
"""

import csv
import hashlib
import io
import json
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from datetime import UTC, datetime
from importlib.metadata import entry_points
from urllib.parse import unquote_plus, urlencode

import httpx
import numpy as np
import pandas
import pyarrow as pa

import gapless

OPERATORS = """firstSample lastSample firstFill lastFill caplotbinning flyers ignoreflyers nth ncount optimized
    optimLastSample mean min max count std variance popvariance jitter median skewness kurtosis""".split()  # noqa: SIM905
# Those on which each variant of a read is tried. All are read whole.
SOME = ["float64", "int32", "string", "int16[]", "structure", "COUNTER:0", "SETPOINT", "old:float64"]


class Reads:
    def __init__(self, url, channels, start_ns, stop_ns):
        self.url, self.channels = url, [*channels, "old:float64", "old:int16[]"]
        # As text it would be 10 MB in each reply.
        self.small = [name for name in self.channels if name != "large"]
        self.start, self.stop, self.middle = map(_iso, (start_ns, stop_ns, (start_ns + stop_ns) // 2))
        self.range = {"from": self.start, "to": self.stop}
        self.http = httpx.Client(base_url=url, timeout=120, trust_env=False)
        self.answers = {}

    def native(self):
        def table(route, **query):
            for format_ in ("json", "csv", "arrow"):
                self._get(f"/api/v1/{route}", **query, format=format_)

        every_column = ["severity", "status", "flags", "event", "type", "other_time"]
        self._get("/api/v1/data", channel="large", format="arrow", **self.range)
        for name in self.small:
            table("data", channel=name, column=every_column, **self.range)
            self._get("/api/v1/bins", channel=name, width="5m", **self.range)
            self._get("/api/v1/channel", channel=name)
        for name in SOME:
            table("take", channel=name, count=-5, at=self.stop)
            table("take", channel=name, count=5, at=self.middle)
            table("scan", channel=name, step="2s", **self.range)
            table("bins", channel=name, bins=7, **self.range)
            self._get("/api/v1/data", channel=name, limit=2, **self.range)
            self._get("/api/v1/gaps", channel=name, **self.range)
        table("data", channel="structure", field="rows.0.n", **self.range)
        table("take", channel="float64", count=3, event=2, at=self.stop)
        table("scan", channel="float64", step="1s", event=1, modulus=2, **self.range)
        table("series", channel=self.small, **self.range)
        table("series", glob="uint*", label="class=scripted", **self.range)
        table("values", channel=[name for name in self.small if name != "odd times"])
        table("values", channel="odd times")
        for at in (self.middle, self.stop):
            table("values", channel=self.small, at=at, gaps="true")
        for rule in ({}, {"confirmed": "true"}, {"match": "nearest", "tolerance": "1s"}):
            table("align", reference="COUNTER:0", channel=SOME[:5], **rule, **self.range)
        table("align", reference="int32", channel=["float32", "enum"], match="event", **self.range)
        self._get("/api/v1/coverage", channel=self.channels, **self.range)
        self._post("/api/v1/series", {"regex": "float..", **self.range})
        self._get("/api/v1/channels")
        self._get("/api/v1/data", channel="unknown", mark="~")

    def appliance(self):
        for name in self.channels:
            for extension in ("raw", "json", "qw", "csv") if name in self.small else ("raw",):
                self._get(f"/retrieval/data/getData.{extension}", pv=name, **self.range)
        for name in ("float64", "int32", "string"):
            for operator in OPERATORS:
                self._get("/retrieval/data/getData.json", pv=f"{operator}_2({name})", **self.range)
        self._get("/retrieval/data/getData.raw", pv="ca://SETPOINT.VAL", **self.range | {"from": self.middle})
        for at in (self.middle, self.stop):
            self._post("/retrieval/data/getDataAtTime", self.small, at=at)
        self._get("/retrieval/bpl/getMatchingPVs", pv="*int*")
        self._get("/retrieval/bpl/searchForPVsRegex", regex="float.*")
        self._get("/mgmt/bpl/getAllPVs")
        self._get("/mgmt/bpl/getPVStatus", pv="SETPOINT,unknown")

    def catalog(self):
        def items(route):
            return self._get(f"/api/v1/{route}")["body"]["items"]

        for dataset in items("datasets"):
            self._get(f"/api/v1/datasets/{dataset['name']}")
            items(f"datasets/{dataset['name']}/history")
        for file in items("files"):
            for part in ("", "/content", "/inputs", "/history"):
                self._get(f"/api/v1/files/{file['id']}{part}")
        for run in items("runs"):
            self._get(f"/api/v1/runs/{run['id']}")
            for job in items(f"runs/{run['id']}/jobs"):
                items(f"jobs/{job['id']}/attempts")
        self._get("/api/v1/backfill", channel="old:float64", origin=self.url)
        items("dead-letters")

    def state(self):
        reports = [f"reports/{report['name']}" for report in self.http.get("/api/v1/reports").json()["reports"]]
        for route in ("status", "overview", "overview/coverage", "storages", "workflows", *reports):
            self._get(f"/api/v1/{route}", mark="~")
        for route in ("/api/v1/diagnosis", "/api/v1/moves"):
            self._get(route, channel="SETPOINT", mark="~")
        for route in ("/retrieval/bpl/getVersion", "/mgmt/bpl/getApplianceInfo"):
            self._get(route, mark="~")

    def client(self):
        span = self.start, self.stop
        with gapless.Client(self.url) as client:
            self.answers |= {f"client read {name}": _plain(client.read(name, *span)) for name in self.channels}
            calls = {
                "read_many": client.read_many(self.small, *span),
                "values": client.values(self.small, self.middle),
                "take": client.take("image", -2, self.stop),
                "scan": client.scan("COUNTER:0", *span, step="1s"),
                "align": client.align("COUNTER:0", SOME[:5], *span, confirmed=True),
                "bins": client.bins("float64", *span, width="2s"),
                "field": client.read("structure", *span, field="x"),
                "gaps": client.gaps("float64", *span),
                "coverage": client.coverage((), *span, glob="float*"),
                "channels": list(client.channels(label="class=scripted")),
                "describe": client.describe("float64"),
                "live": [next(client.live("string"))._asdict()],
                "to_pandas": client.read("float32", *span).to_pandas(),
                "to_arrow": client.read("image", *span).to_arrow(),
            }
            self.answers |= {f"client {name}": _plain(answer) for name, answer in calls.items()}
            self.answers["~client status"] = client.status()

    def command(self):
        span = ["--from", self.start, "--to", self.stop]
        for arguments in (
            ["get", "float64", *span],
            ["get", "enum", "string", "image", *span],
            ["get", "int64", "--count", "-3", "--at", self.stop],
            ["get", "COUNTER:0", "--step", "1s", *span],
            ["values", *SOME, "--at", self.stop],
            ["align", "int32", "float64", "string", *span],
            ["bins", "int32", "--bins", "5", *span],
        ):
            for output in ("table", "json", "csv", "arrow"):
                self._run(*arguments, "-o", output)
        run = self.http.get("/api/v1/runs").json()["items"][0]
        file = self.http.get("/api/v1/files", params={"dataset": run["output"]}).json()["items"][0]["id"]
        for arguments in (
            ["gaps", "float64", "SETPOINT", *span],
            ["describe", "float64"],
            ["channels"],
            *(["datasets", *words] for words in (["list"], ["show", "raw"], ["history", "raw"])),
            *(["files", *words] for words in (["list"], ["show", file], ["history", file], ["trace", file])),
            *(["runs", *words] for words in (["list"], *([verb, run["id"]] for verb in ("show", "jobs", "logs")))),
            ["dead-letters", "list"],
        ):
            self._run(*arguments, "--json")
            self._run(*arguments, mark="~")
        for arguments in (["status"], ["why", "SETPOINT"], ["storages", "list"], ["workflows"]):
            self._run(*arguments, "--json", mark="~")
            self._run(*arguments, mark="~")
        self._run("watch", "SETPOINT", "--for", "100ms", mark="~")

    def _get(self, path, mark="", **query):
        return self._note(f"{mark}GET {path}", query, self.http.get(path, params=query))

    def _post(self, path, body, **query):
        return self._note(f"POST {path}", query, self.http.post(path, params=query, json=body))

    def _note(self, name, query, reply):
        assert reply.status_code == (404 if query.get("channel") == "unknown" else 200), (name, query, reply.text)
        media = reply.headers.get("content-type", "")
        answer = {"media": media, "body": _parsed(reply.content, media)}
        self.answers[self._named(f"{name}?{unquote_plus(urlencode(query, doseq=True))}")] = answer
        return answer

    def _run(self, *arguments, mark=""):
        """In this process, which spares each command its start-up."""
        [script] = entry_points(group="console_scripts", name="gapless")
        sys.argv, os.environ["GAPLESS_URL"] = ["gapless", *map(str, arguments)], self.url
        output, errors, code = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO(), 0
        with redirect_stdout(output), redirect_stderr(errors):
            try:
                script.load()()
            except SystemExit as exit_:
                code = exit_.code or 0
        assert code == 0, f"{sys.argv} exited with {code}: {errors.getvalue()}"
        self.answers[self._named(mark + " ".join(sys.argv))] = _parsed(output.buffer.getvalue(), sys.argv[-1])

    def _named(self, text):
        return text.replace(self.start, "START").replace(self.middle, "MIDDLE").replace(self.stop, "STOP")


def _iso(time_ns):
    return f"{datetime.fromtimestamp(time_ns // 10**9, UTC):%Y-%m-%dT%H:%M:%S}.{time_ns % 10**9:09}Z"


def _parsed(content, kind):
    """A table is a mapping of its columns, so that it may gain one."""
    if "json" in kind:
        return json.loads(content)
    if "arrow" in kind:
        return _plain(pa.ipc.open_stream(content).read_all())
    if "csv" in kind and content.startswith(b'"'):
        return {column[0]: column[1:] for column in zip(*csv.reader(io.StringIO(content.decode())), strict=True)}
    return _plain(content)


def _plain(value):
    match value:
        case gapless.Table():
            return _plain(value.to_numpy())
        case pandas.DataFrame():
            return {name: [str(column.dtype), *map(str, column)] for name, column in value.reset_index().items()}
        case pa.Table():
            return {name: _arrow_column(value[name]) for name in value.column_names}
        case np.ndarray():
            items = value.tobytes() if value.size > 10_000 and value.dtype != object else value.tolist()
            return {"dtype": str(value.dtype), "shape": value.shape, "items": _plain(items)}
        case bytes():
            return hashlib.sha256(value).hexdigest() if len(value) > 10_000 else value.decode("latin-1")
        case dict():
            return {name: _plain(member) for name, member in value.items()}
        case list():
            return list(map(_plain, value))
    return value


def _arrow_column(column):
    if pa.types.is_large_list(column.type) and column.nbytes > 100_000:
        items = column.combine_chunks().flatten().to_numpy()
    else:
        items = (column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column).to_pylist()
    return {"type": str(column.type), "items": _plain(items)}


if __name__ == "__main__":
    order = json.load(sys.stdin)
    kinds = order.pop("kinds")
    reads = Reads(**order)
    for kind in kinds:
        getattr(reads, kind)()
    print(json.dumps(reads.answers))
