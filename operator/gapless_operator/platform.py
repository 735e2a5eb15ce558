"""Where a Master runs: on Kubernetes, or on one machine with a folder of YAML."""

from abc import ABC, abstractmethod

from gapless_common.database import Database
from gapless_operator.core.model.status import Notice, PoolStatus, SubscriptionStatus, WorkflowStatus
from gapless_operator.lock import Lock
from gapless_operator.resources import Resources


class Platform(ABC):
    """Only the coroutines may block. Statuses and notices come only while this Master leads."""

    lock: Lock

    @abstractmethod
    async def run(self, resources: Resources) -> None:
        """Feed the resources until cancelled, on a standby too. The Master is ready once `Synced` has been fed.

        It is cancelled after the lock has been released. If it ends by itself, the Master exits.
        """

    async def recall(self, database: Database) -> None:  # noqa: B027
        """Before a term: feed the last good version of each resource that was spoilt before this Master saw it."""

    async def remember(self, database: Database, epoch: int) -> None:  # noqa: B027
        """During a term: store what the next leader's `recall` needs."""

    def lead(self, leading: bool) -> None:  # noqa: B027
        """This Master has begun or ceased to lead. A new leader hands over every status once, and then the changes."""

    def subscription_status(self, name: str, status: SubscriptionStatus) -> None: ...  # noqa: B027

    def pool_status(self, name: str, status: PoolStatus) -> None: ...  # noqa: B027

    def workflow_status(self, name: str, status: WorkflowStatus) -> None: ...  # noqa: B027

    def notice(self, notice: Notice) -> None: ...  # noqa: B027
