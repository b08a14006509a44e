"""The progress of work that runs in a thread, and can be told to stop."""

import threading
from dataclasses import dataclass, field
from typing import ClassVar

from mirror.model.errors import MirrorError


@dataclass(frozen=True, slots=True)
class Complaint:
    subject: str  # a container or an asset; empty if it is about the whole archive
    text: str  # a whole sentence, which names the subject

    def __str__(self) -> str:
        return self.text


@dataclass(slots=True)
class LongWork:
    WHEN_STOPPED: ClassVar[str]

    expected: int = 0
    done: int = 0
    complaints: list[Complaint] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # whole sentences, on what no repair can settle
    stop: threading.Event = field(default_factory=threading.Event)

    def concerned(self) -> set[str]:
        """Return the containers and assets that there are complaints about."""
        return {complaint.subject for complaint in self.complaints}

    def complain(self, subject: str, text: str) -> None:
        self.complaints.append(Complaint(subject, text))

    def check(self) -> None:
        if self.stop.is_set():
            raise MirrorError(self.WHEN_STOPPED)
