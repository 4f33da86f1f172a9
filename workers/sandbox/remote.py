"""The code that sandboxes run, named without being imported.

`sandbox.call(remote.viewing.metadata.describe, file)` is checked by mypy as a call of that function. At
run time the name is only a name, which the child resolves, so that the parent loads no codec.
"""

import pkgutil
from dataclasses import dataclass
from typing import TYPE_CHECKING


@dataclass(frozen=True)
class _Name:
    """A dotted name that is unpickled as the function that it names."""

    __name__: str

    def __getattr__(self, member: str) -> "_Name":
        return _Name(f"{self.__name__}.{member}")

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return pkgutil.resolve_name, (":".join(self.__name__.rsplit(".", 1)),)


if TYPE_CHECKING:  # every module that is called into, for mypy and import-linter to follow
    import workers.codecs.required
    import workers.pipeline.comparison
    import workers.pipeline.in_worker
    import workers.pipeline.original.rebuilding
    import workers.pipeline.original.recording
    import workers.pipeline.precompile
    import workers.pipeline.provenance
    import workers.pipeline.restore
    import workers.pipeline.run
    import workers.viewing.comparing
    import workers.viewing.frames
    import workers.viewing.metadata
    import workers.viewing.rendering  # noqa: F401
    from workers import codecs as codecs
    from workers import pipeline as pipeline
    from workers import viewing as viewing
else:
    codecs, pipeline, viewing = _Name("workers.codecs"), _Name("workers.pipeline"), _Name("workers.viewing")
