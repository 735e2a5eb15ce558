"""The resources as they are now. Standbys keep them too, so that a new leader starts warm."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from gapless_common.resources.snapshot import Problem
from gapless_operator.core.model.events import (
    PoolApplied,
    PoolDeleted,
    ResourceEvent,
    SubscriptionApplied,
    SubscriptionDeleted,
    Synced,
    WorkflowApplied,
    WorkflowDeleted,
)


class Resources:
    def __init__(self) -> None:
        self.subscriptions: dict[str, SubscriptionApplied] = {}
        self.pools: dict[str, PoolApplied] = {}
        self.workflows: dict[str, WorkflowApplied] = {}
        self.synced = False
        # Resources that could not be read. The last good version of each stays applied.
        self.problems: Sequence[Problem] = ()
        # By the file of a problem, the Subscriptions that run in their last good version because of it.
        self.outdated: Mapping[str, list[str]] = {}
        # A Master that started after the edit has no good version of these, and must not take them for deleted.
        self.invalid_workflows: frozenset[str] = frozenset()
        # The leader's core, while there is one.
        self.listener: Callable[[ResourceEvent], None] | None = None

    def feed(self, event: ResourceEvent) -> None:
        """Repeating an event is harmless."""
        match event:
            case SubscriptionApplied(subscription):
                if self.subscriptions.get(subscription.metadata.name) == event:
                    return
                self.subscriptions[subscription.metadata.name] = event
            case SubscriptionDeleted(name):
                self.subscriptions.pop(name, None)
            case PoolApplied(pool):
                if self.pools.get(pool.metadata.name) == event:
                    return
                self.pools[pool.metadata.name] = event
            case PoolDeleted(name):
                self.pools.pop(name, None)
            case WorkflowApplied(workflow):
                self.workflows[workflow.metadata.name] = event
            case WorkflowDeleted(name):
                self.workflows.pop(name, None)
            case Synced():
                self.synced = True
        if self.listener:
            self.listener(event)

    def replay(self) -> Iterator[ResourceEvent]:
        yield from self.pools.values()
        yield from self.subscriptions.values()
        if self.synced:
            yield Synced()
