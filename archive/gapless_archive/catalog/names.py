"""The names, paths, labels and checksums that users may give."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

from gapless_archive.model.errors import Invalid
from gapless_archive.objectstore.storage import check_path

MAX_LISTED_FILES = 100_000


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


def _path(path: str) -> str:
    try:
        return check_path(path)
    except Invalid as error:
        raise ValueError(str(error)) from None


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("control characters are not allowed")
    return text


def _dataset_name(name: str) -> str:
    if "/" in name or name.startswith("."):
        raise ValueError("a dataset's name has no `/` and does not begin with `.`")
    return name


def _label_key(key: str) -> str:
    if "=" in key:
        raise ValueError("a label's key has no `=`")
    return key


Text = Annotated[str, StringConstraints(max_length=1024), AfterValidator(_printable)]
FilePath = Annotated[str, AfterValidator(_path)]
FileId = Annotated[int, Field(ge=1, lt=2**63)]
StorageName = Annotated[str, StringConstraints(max_length=63, pattern=r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$")]
DatasetName = Annotated[
    str, StringConstraints(min_length=1, max_length=512), AfterValidator(_printable), AfterValidator(_dataset_name)
]
LabelKey = Annotated[
    str, StringConstraints(min_length=1, max_length=317), AfterValidator(_printable), AfterValidator(_label_key)
]
Labels = Annotated[dict[LabelKey, Text], Field(max_length=64)]
Checksum = Annotated[str, StringConstraints(pattern=r"^sha256:[0-9a-fA-F]{64}$"), AfterValidator(str.lower)]
Checklist = Annotated[list[FilePath], Field(max_length=MAX_LISTED_FILES)]
