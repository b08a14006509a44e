"""The progress of work that runs in a thread, and can be told to stop."""

from dataclasses import dataclass, field
from typing import ClassVar

from mirror.model.errors import MirrorError


@dataclass(slots=True)
class LongWork:
    WHEN_STOPPED: ClassVar[str]

    expected: int = 0
    done: int = 0
    complaints: list[str] = field(default_factory=list)
    is_stopped: bool = False

    def check(self) -> None:
        if self.is_stopped:
            raise MirrorError(self.WHEN_STOPPED)
