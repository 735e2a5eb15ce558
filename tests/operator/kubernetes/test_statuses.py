"""When a resource is Ready, and why not."""

from dataclasses import replace

import pytest

from gapless_operator.core.model.status import Explained, PoolStatus, SubscriptionStatus
from gapless_operator.kubernetes.mirror import Seen
from gapless_operator.kubernetes.statuses.conditions import as_written
from gapless_operator.kubernetes.statuses.pool import pool_status
from gapless_operator.kubernetes.statuses.subscription import subscription_status

RECORDING = SubscriptionStatus(1, "default", False, 3, 3, 0, 0, 0, 0, 0, 0, (), ())
ROLLED_OUT = {"observedGeneration": 2, "replicas": 2, "updatedReplicas": 2, "readyReplicas": 2}


def seen(generation=1, spec=None, status=None):
    return Seen("a", "uid", generation, 0, False, {}, {}, spec or {}, status or {})


def summary(status):
    return [(each.status, each.reason) for each in status.conditions]


@pytest.mark.parametrize(
    ("counts", "ready", "degraded"),
    [
        ({}, ("True", "Recording"), ("False", "Healthy")),
        ({"active": 2, "validating": 1}, ("False", "Validating"), ("False", "Healthy")),
        ({"active": 1, "validating": 1, "waiting": 1}, ("False", "Waiting"), ("False", "Healthy")),
        ({"active": 2, "conflicts": 1}, ("False", "Conflict"), ("False", "Healthy")),
        ({"active": 0, "suspended": True}, ("False", "Suspended"), ("False", "Healthy")),
        ({"degraded": 1}, ("True", "Recording"), ("True", "TooFewHolders")),
        ({"disconnected": 1}, ("True", "Recording"), ("True", "Disconnected")),
        ({"quarantined": 1}, ("True", "Recording"), ("True", "Quarantined")),
        ({"ambiguous": 1, "degraded": 1}, ("True", "Recording"), ("True", "Ambiguous")),
        ({"source_failure": "no channel connects"}, ("False", "SourceFails"), ("False", "Healthy")),
    ],
)
def test_a_subscription_is_ready_when_all_its_channels_are_active(counts, ready, degraded):
    assert summary(subscription_status(seen(), replace(RECORDING, **counts), None)) == [ready, degraded]


def test_counts_from_before_an_edit_do_not_pass_for_those_after_it():
    assert subscription_status(seen(generation=2), RECORDING, None).observed_generation == 1


def test_a_sources_long_reason_is_cut():
    waiting = replace(RECORDING, waiting=1, waiting_channels=(Explained("A", "x" * 10**6),))
    assert len(subscription_status(seen(), waiting, None).model_dump_json()) < 3000


def test_a_condition_keeps_its_time_until_its_status_changes():
    def times(counted, before, now):
        written = as_written(subscription_status(seen(), counted, None), before, now)
        return written, [each["lastTransitionTime"] for each in written["conditions"]]

    first, _ = times(RECORDING, {}, "1")
    assert times(RECORDING, first, "2") == (first, ["1", "1"])
    assert times(replace(RECORDING, degraded=1), first, "2")[1] == ["1", "2"]


@pytest.mark.parametrize(
    ("pods", "draining", "expected"),
    [
        ({}, 0, ("True", "Registered")),
        ({}, 1, ("False", "Draining")),
        ({"observedGeneration": 1}, 0, ("False", "Progressing")),
        ({"replicas": 3}, 0, ("False", "Progressing")),
        ({"readyReplicas": 1}, 0, ("False", "Progressing")),
        (
            {
                "conditions": [
                    {"type": "ReplicaFailure", "status": "True", "reason": "FailedCreate", "message": "quota"}
                ]
            },
            0,
            ("False", "FailedCreate"),
        ),
    ],
)
def test_a_pool_is_ready_when_its_rollout_and_its_drains_are_over(pods, draining, expected):
    deployment = seen(generation=2, status={**ROLLED_OUT, **pods})
    assert summary(pool_status(seen(spec={"replicas": 2}), PoolStatus(2, draining, 9), deployment, None)) == [expected]
