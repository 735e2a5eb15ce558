"""A Subscription: which channels to record, from where and how."""

import hashlib
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StringConstraints, ValidationError, model_validator
from pydantic_core import InitErrorDetails

from gapless_common.batch import MAX_VALUE_BYTES
from gapless_common.resources.base import Model, Resource
from gapless_common.resources.quantities import Decimal, Duration, Lifetime, Size
from gapless_common.resources.refusals import REFUSALS
from gapless_common.resources.source import BUILT_IN, SourceSpec

MAX_CHANNELS = 1_000_000
# With the longest prefix, at four bytes a character, a name still fits a PostgreSQL index.
MAX_NAME_LENGTH = 400
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")


def _printable(name: str) -> str:
    if _CONTROL_CHARACTER.search(name):
        raise ValueError(f"{name!r} contains a control character")
    if name != name.strip():
        raise ValueError(f"{name!r} begins or ends with a space")
    return name


ChannelName = Annotated[str, StringConstraints(min_length=1, max_length=MAX_NAME_LENGTH), AfterValidator(_printable)]


class OnChange(Model):
    pass


class Deadband(Model):
    absolute: Decimal | None = None
    """The difference from the last kept value that must be exceeded, in the channel's units."""
    percent: Decimal | None = None
    """The same, in percent of the last kept value."""

    @model_validator(mode="after")
    def _has_one_width(self) -> Self:
        if (self.absolute is None) == (self.percent is None):
            raise ValueError("set exactly one of absolute and percent")
        return self


class Sample(Model):
    period: Duration
    """Such as 100ms or 1m. Periods are aligned to the Unix epoch."""


class Transform(Model):
    on_change: OnChange | None = None
    """Keep a sample only if its value or alarm differs from the one before."""
    deadband: Deadband | None = None
    """Keep a number only if it has moved far enough from the last kept one, or its alarm has changed."""
    sample: Sample | None = None
    """Keep at most one sample in each period."""

    @model_validator(mode="after")
    def _is_one_transform(self) -> Self:
        if sum(kind is not None for kind in (self.on_change, self.deadband, self.sample)) != 1:
            raise ValueError("set exactly one of onChange, deadband and sample, as in `onChange: {}`")
        return self


class Validation(Model):
    max_bytes: Size | None = None
    """The largest value, such as 1Mi. At most, and by default, 64Mi."""
    max_rate: int | None = Field(None, ge=1, le=10**9, strict=True)
    """The most updates a second, before transforms. By default there is no limit."""
    types: list[Literal["number", "string", "bytes", "array", "structure"]] = Field([], max_length=5)
    """The kinds of value that a Validator accepts. By default all. Booleans and enums are numbers."""

    @model_validator(mode="after")
    def _fits_a_batch(self) -> Self:
        if (self.max_bytes or 0) > MAX_VALUE_BYTES:
            raise ValueError("maxBytes is at most 64Mi")
        return self


class EventNumber(Model):
    nanosecond_bits: int | None = Field(None, ge=1, le=29, strict=True)
    """Take this many low bits of the timestamp's nanoseconds."""
    user_tag: bool = False
    """Take the user tag of the pvAccess timestamp."""

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.nanosecond_bits is not None) == self.user_tag:
            raise ValueError("set exactly one of nanosecondBits and userTag")
        return self


class Audit(Model):
    enabled: bool = True
    """Whether quiet channels are read, to check that their subscriptions still work."""
    period: Duration = 30
    """How long a channel may be quiet before it is read. By default 30s."""
    max_rate: int = Field(100, ge=1, le=100_000, strict=True)
    """The most reads a second that one worker asks of one server."""


class Recipe(Model):
    """All that a worker needs to know in order to hold a channel, but for its name."""

    source: SourceSpec
    """Where the channels come from."""
    transforms: list[Transform] = Field([], max_length=8)
    """Filters, applied in order. Without any, every update is stored."""
    validation: Validation = Validation()
    """Limits that a channel must keep to."""
    event_number: EventNumber | None = None
    """Where a sample's event (pulse) number comes from."""
    audit: Audit = Audit()
    """How quiet channels are checked."""
    max_skew: Duration = 5
    """How far the source's clock may be off before samples are stored under their arrival. By default 5s."""

    @model_validator(mode="after")
    def _tags_come_from_pva(self) -> Self:
        if self.event_number and self.event_number.user_tag and self.source.protocol in set(BUILT_IN) - {"pva"}:
            raise ValueError("eventNumber.userTag needs the protocol pva")
        return self

    def recipe_json(self) -> str:
        """Defaults are left out, so that a release with a new field writes the same text for the same recipe."""
        return self.model_dump_json(include=set(Recipe.model_fields), exclude_defaults=True)

    def recipe_id(self) -> str:
        return hashlib.blake2b(self.recipe_json().encode(), digest_size=8).hexdigest()


class SubscriptionSpec(Recipe):
    channels: list[ChannelName] = Field(max_length=MAX_CHANNELS)
    """The channels' names at the source. If two Subscriptions name a channel, the older one holds it."""
    replicas: int = Field(1, ge=1, le=3, strict=True)
    """How many workers hold each channel. With 2, no single fault loses a sample."""
    suspend: bool = False
    """Pause recording. The pause is a declared gap."""
    retention: Lifetime | None = None
    """How long samples are kept, such as 90d. By default for ever."""

    @model_validator(mode="after")
    def _can_record(self) -> Self:
        errors: dict[str, InitErrorDetails] = {}
        for refusal in REFUSALS:
            if refusal.field not in errors and refusal.holds(self):
                # The input is left out, since an endpoint may hold a password.
                path, cause = tuple(refusal.field.split(".")), ValueError(refusal.message)
                errors[refusal.field] = {"type": "value_error", "loc": path, "input": None, "ctx": {"error": cause}}
        if errors:
            raise ValidationError.from_exception_data(type(self).__name__, list(errors.values()))
        return self


class Subscription(Resource):
    """Records channels of one source."""

    kind: Literal["Subscription"] = "Subscription"
    spec: SubscriptionSpec
