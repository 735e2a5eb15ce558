"""Settings for a transaction."""

# These tables can grow ten thousandfold in a second, while a plan made for the small table is still in use.
USE_INDEXES = "SET LOCAL enable_seqscan = off"


def let_go_if_frozen(rows: int) -> str:
    """Before a lock that another replica could want. Preparing many rows on a busy machine must not look frozen."""
    return f"SET LOCAL idle_in_transaction_session_timeout = {3000 + rows // 2}"
