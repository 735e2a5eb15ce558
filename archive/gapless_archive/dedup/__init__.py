"""Which of two copies of an update counts. Pure functions: `query.deduplication` fetches what they need."""
