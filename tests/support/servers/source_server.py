"""What the servers that sources are tested against have in common."""

from gapless_common.resources.source import SourceSpec


class SourceServer:
    """A subclass adds the methods of `gapless_worker.conformance.Server`, and has a `process` while it runs."""

    secret_dir = None

    def __init__(self, protocol, endpoint, **options):
        # As in the YAML of a Subscription.
        self.source = {"protocol": protocol, "endpoint": endpoint, protocol: options}
        self.process = None

    @property
    def spec(self):
        return self.spec_with()

    @property
    def pid(self):
        return self.process.pid

    def spec_with(self, **options):
        protocol = self.source["protocol"]
        return SourceSpec.model_validate(self.source | {protocol: self.source[protocol] | options})

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
