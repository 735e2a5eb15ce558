"""Uninstalling stops the workers in order, and keeps the resources and the data."""

from tests.cluster.drivers.installation import SINGLE
from tests.cluster.drivers.kubectl import PATIENCE, resource, until


def test_a_new_install_finds_what_the_last_one_recorded(gapless):
    kubectl = gapless.kubectl
    kubectl.apply(resource("WorkerPool", "own", {"selector": {"matchLabels": {"class": "none"}}}))
    gapless.settle()
    with gapless.http("admin-token") as client:
        client.post("/api/v1/compaction", timeout=PATIENCE).raise_for_status()
    gapless.check_counters()
    before = gapless.read("/api/v1/data", channel=SINGLE[0])
    began = gapless.time_at_ioc()

    kubectl.helm(f"uninstall gapless --timeout={PATIENCE}s")
    assert not kubectl.get("pods --selector=gapless.dev/pool")
    until(lambda: not kubectl.get("pods --selector=app.kubernetes.io/name=gapless"), "every pod to end")
    until(
        lambda: kubectl("get gpool --output=name").split() == ["workerpool.gapless.dev/own"], "the chart's pools to go"
    )
    assert len(kubectl.get("gsub")) == len(kubectl.get("pvc")) == 3

    kubectl("delete gpool/own")
    gapless.install()
    gapless.settle()
    gapless.count_from_now()
    after = gapless.read("/api/v1/data", channel=SINGLE[0])
    assert after["value"][: len(before["value"])] == before["value"]
    later = slice(len(before["value"]) - 1, None)
    steps = zip(after["time_ns"][later], after["value"][later], after["value"][later][1:], strict=False)
    (last_before_pause,) = (time for time, value, following in steps if following != value + 1)
    assert last_before_pause > began
    gaps = gapless.read("/api/v1/gaps", channel=SINGLE[0])["gaps"]
    assert "stopped" in {gap["cause"] for gap in gaps if gap["from_ns"] > began}
