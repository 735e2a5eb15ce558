"""What can happen to the core."""

from dataclasses import dataclass

from gapless_common.resources.pool import WorkerPool
from gapless_common.resources.subscription import Recipe, Subscription
from gapless_common.resources.workflow import Workflow
from gapless_protos.control_pb2 import FromWorker


@dataclass(frozen=True)
class SubscriptionApplied:
    subscription: Subscription
    # Of two Subscriptions that name a channel, the older holds it.
    created_ns: int
    # Comes back in the status.
    generation: int = 0


@dataclass(frozen=True)
class SubscriptionDeleted:
    name: str


@dataclass(frozen=True)
class PoolApplied:
    pool: WorkerPool


@dataclass(frozen=True)
class PoolDeleted:
    """The pool's workers get nothing new, and hand over what they hold."""

    name: str


@dataclass(frozen=True)
class WorkflowApplied:
    """Workflows are the limiter's affair, and the core ignores them."""

    workflow: Workflow
    # Comes back in the status.
    generation: int = 0


@dataclass(frozen=True)
class WorkflowDeleted:
    name: str


@dataclass(frozen=True)
class Synced:
    """Every resource that exists has been applied. Until then the core moves and stops nothing."""


@dataclass(frozen=True)
class WorkerExpected:
    """The previous leader knew this worker, so it probably holds channels and will register again."""

    session: str
    name: str
    pool: str


@dataclass(frozen=True)
class OriginStored:
    """The previous leader kept these channels to this origin, by the source with this digest."""

    channels: list[str]
    origin: str
    source: str


@dataclass(frozen=True)
class RecipeStored:
    """The last recipe by which a channel of the Subscription connected. It comes before the Subscription does."""

    subscription: str
    recipe: Recipe
    # The digest of a later source by which none did, and why.
    failed_source: str = ""
    failure: str = ""


@dataclass(frozen=True)
class Heard:
    session: str
    message: FromWorker


@dataclass(frozen=True)
class StreamBroke:
    session: str
    link: int


ResourceEvent = (
    SubscriptionApplied | SubscriptionDeleted | PoolApplied | PoolDeleted | WorkflowApplied | WorkflowDeleted | Synced
)
StoredEvent = WorkerExpected | OriginStored | RecipeStored
Event = ResourceEvent | StoredEvent | Heard | StreamBroke
