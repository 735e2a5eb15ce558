from tests.archive.api.conftest import served

__all__ = ["served"]
