"""Recording goes on without a leader, and without the API server."""

import time

from tests.cluster.drivers.installation import SPARE, subscription
from tests.cluster.drivers.kubectl import resource, until
from tests.cluster.sandbox.cluster import start_controllers

OUTAGE_SECONDS = 60


def shows_that_a_master_commands(gapless):
    gapless.kubectl.apply(subscription("later", SPARE[1:2]))
    gapless.settle()
    gapless.kubectl("delete gsub/later")


def test_killing_the_leader(gapless):
    with gapless.losing_nothing():
        changes = len(gapless.kubectl.events("LeaderChanged"))
        gapless.kill(until(gapless.leader, "a leader"), "gapless_operator")
        until(lambda: len(gapless.kubectl.events("LeaderChanged")) > changes, "a new term")
        shows_that_a_master_commands(gapless)


def test_deleting_the_leaders_pod_hands_on_the_lease(gapless):
    with gapless.losing_nothing():
        leader = until(gapless.leader, "a leader")
        gapless.kubectl("delete pod", leader)
        assert gapless.leader() != leader
        shows_that_a_master_commands(gapless)


def test_a_killed_worker_is_an_event_of_its_pool(gapless):
    """In a pool of its own, since a channel with one holder would have a gap."""
    kubectl = gapless.kubectl
    with gapless.losing_nothing():
        kubectl.apply(resource("WorkerPool", "idle", {"selector": {"matchLabels": {"class": "none"}}}))
        gapless.settle()
        (worker,) = gapless.workers("idle")
        gapless.kill(worker, "gapless_worker")
        until(lambda: "WorkerLost" in kubectl("describe gpool/idle"), "an Event")
        kubectl("delete gpool/idle")


def test_a_minute_without_the_api_server(gapless, sandbox_plane):
    """For half of it requests hang, and for the other half they are refused."""

    def containers():
        return {each["containerID"] for pod in gapless.pods().values() for each in pod["status"]["containerStatuses"]}

    with gapless.losing_nothing():
        before, terms = containers(), len(gapless.kubectl.events("LeaderChanged"))
        try:
            sandbox_plane.api_server.freeze()
            time.sleep(OUTAGE_SECONDS / 2)
            sandbox_plane.api_server.kill()
            time.sleep(OUTAGE_SECONDS / 2)
        finally:
            sandbox_plane.api_server.kill()
            sandbox_plane.start_api_server()
            start_controllers(sandbox_plane.folder)
        until(lambda: len(gapless.kubectl.events("LeaderChanged")) > terms, "the leader to have stepped down")
        shows_that_a_master_commands(gapless)
    assert containers() == before
