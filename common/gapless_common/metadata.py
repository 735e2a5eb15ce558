"""What a source says about a channel, apart from its samples."""

from pydantic import BaseModel, ConfigDict, Field


class Metadata(BaseModel):
    """Units, limits and labels. A limit that is not set, or not finite, is None."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    units: str = ""
    description: str = ""
    precision: int | None = None
    display_low: float | None = None
    display_high: float | None = None
    control_low: float | None = None
    control_high: float | None = None
    warning_low: float | None = None
    warning_high: float | None = None
    alarm_low: float | None = None
    alarm_high: float | None = None
    # An enum's labels, by index.
    labels: tuple[str, ...] = ()
    # The most elements that an array can have.
    elements: int | None = None
    # The text of the present alarm, if it says more than the samples' status. Left out when empty, as it mostly is.
    alarm_message: str = Field("", exclude_if=lambda message: not message)
