"""What routing decides, and a job records."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Route:
    """What is to be done with an instance."""

    profile: str
    base_profile: str
    options: Mapping[str, Any] = field(default_factory=dict)
    destinations: tuple[str, ...] = ()
    rule: str | None = None
    request: str = ""
