"""The archive's settings, shared by its three kinds of process."""

from pydantic import Field, SecretStr

from gapless_common.resources.quantities import Duration, Size
from gapless_common.settings import DatabaseSettings, RedisSettings

RETENTION_DELAY = 86400


class ArchiveSettings(DatabaseSettings, RedisSettings):
    storage: str = Field(
        "",
        description="Where Parquet files go: a folder, or s3://BUCKET/PREFIX. "
        "Without one, ingest puts large values into PostgreSQL too, which is slower.",
    )
    listen: str = Field("127.0.0.1:8460", description="HOST:PORT of HTTP.")
    read_token: SecretStr | None = Field(None, description="The bearer token that allows reads.")
    admin_token: SecretStr | None = Field(None, description="The bearer token that allows everything.")
    anonymous_reads: bool = Field(False, description="Allow reads without a token.")
    window_size: Size = Field(
        192 * 2**20,
        description="Compaction starts when PostgreSQL holds this much, at 48 bytes a sample, and files are merged up "
        "to it. Larger makes long reads of one channel faster, and reads of many channels at one time slower.",
    )
    window_age: Duration = Field(600, description="Compaction also starts when PostgreSQL has held a sample this long.")
    retention_delay: Duration = Field(
        RETENTION_DELAY,
        description="How long a new or shorter retention deletes nothing, so that a mistake can be undone. "
        "Only time in which upkeep runs counts.",
    )
