"""A two-step Workflow over many files, and the check that each gave its output once. It needs only an HTTP client."""

from tests.archive.catalog.rig import checksum

FILES = 200
_APPEND = 'printf "%s %s" "$(cat "$0")" "$GAPLESS_STEP" > "$1/${0##*/}"'


def two_steps(kind, before="true", concurrency=4):
    """Each step appends its name to the file. `before` is shell code that the first step runs first."""
    return {
        "input": {"matchLabels": {"kind": kind}},
        "steps": [
            {
                "name": name,
                "command": ["sh", "-c", f"{prelude}\n{_APPEND}", "{input}", "{output}"],
                "concurrency": concurrency,
                "retries": 0,
            }
            for name, prelude in (("filter", before), ("summarise", "true"))
        ],
    }


def get(http, route, **parameters):
    return http.get(f"/api/v1/{route}", params=parameters).raise_for_status().json()


def register(http, name, kind, files=FILES, close=True):
    http.post("/api/v1/datasets", json={"name": name, "labels": {"kind": kind}}).raise_for_status()
    for number in range(files):
        content = b"%d" % number
        parameters = {"size": len(content), "checksum": checksum(content)}
        http.put(f"/api/v1/datasets/{name}/files/{number}", params=parameters, content=content).raise_for_status()
    if close:
        http.patch(f"/api/v1/datasets/{name}", json={"state": "CLOSED"}).raise_for_status()


def run_on(http, dataset):
    """The only one, or None while there is none."""
    runs = get(http, "runs", dataset=dataset)["items"]
    assert len(runs) <= 1, runs
    return runs[0] if runs else None


def jobs_done(http, dataset):
    run = run_on(http, dataset)
    assert not run or run["state"] != "Parked", run
    return sum(task["succeeded"] for task in run["tasks"]) if run else 0


def check_outputs(http, dataset, files=FILES):
    """Returns how many attempts there were."""
    run = run_on(http, dataset)
    outputs = get(http, "files", dataset=run["output"], limit=1000)["items"]
    expected = [(str(number), checksum(b"%d filter summarise" % number)) for number in range(files)]
    assert sorted((file["path"].rpartition("/")[2], file["checksum"]) for file in outputs) == sorted(expected)
    for file in outputs[::20]:
        name = file["path"].rpartition("/")[2]
        assert http.get(f"/api/v1/files/{file['id']}/content").text == f"{name} filter summarise"
        original, intermediate = get(http, f"files/{file['id']}/inputs", recursive=True)["items"]
        assert (original["path"], intermediate["datasets"]) == (
            f"datasets/{dataset}/{name}",
            [run["tasks"][0]["dataset"]],
        )
    return sum(job["attempts"] for job in get(http, f"runs/{run['id']}/jobs", limit=1000)["items"])
