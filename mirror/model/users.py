"""Who is asking, and what they may do."""

from dataclasses import dataclass
from enum import StrEnum


class UserRole(StrEnum):
    """Each includes the ones before it."""

    READER = "reader"
    WRITER = "writer"
    OPERATOR = "operator"

    def includes(self, other: "UserRole") -> bool:
        return list(UserRole).index(self) >= list(UserRole).index(other)


@dataclass(frozen=True, slots=True)
class User:
    name: str
    role: UserRole
