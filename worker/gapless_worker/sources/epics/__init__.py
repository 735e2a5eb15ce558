"""What Channel Access and pvAccess share: finding a name's server, and how records post their fields."""

# These modules and those of `ca` import each other, which works only if that package is begun first.
import gapless_worker.sources.ca  # noqa: F401
