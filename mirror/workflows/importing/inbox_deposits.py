"""Sorts the names in the inbox into deposits, each of which is imported or refused as one."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from mirror.model.errors import Problem
from mirror.workflows.importing.loose_checksums import LooseChecksums
from mirror.workflows.importing.side_by_side import (
    UNFINISHED,
    Kind,
    Speaker,
    groups_of,
    reached_from,
    speaker_at,
    spoken_of,
)
from mirror.workflows.importing.stray_arcs import closed_by_tapes

_REMEDY = "put each publication in a folder of its own, with all its files"


@dataclass(frozen=True, slots=True)
class Deposit:
    paths: list[Path]  # in the order in which to move them, so that no crash leaves a file without its document
    imports: list[tuple[list[Path], tuple[Path, ...]]] = field(default_factory=list)  # paths, and their neighbours
    faults: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Batch:
    """Deposits that wait for each other, because checksum lists name them. Each stands or falls by itself."""

    deposits: list[Deposit]
    lists: list[Path]  # They make no asset, and move last.
    differing: dict[Path, Problem]

    @property
    def paths(self) -> list[Path]:
        return [*(path for deposit in self.deposits for path in deposit.paths), *self.lists]


class Sorter:
    """Reads each file once, until it changes."""

    def __init__(self) -> None:
        self._read: dict[Path, tuple[tuple[int, int], Speaker | None]] = {}

    def ready(self, present: list[Path], quiet: set[Path], failed_folder: Path) -> list[Batch]:
        """Return the batches of which every name is quiet."""
        failed = sorted(failed_folder.iterdir()) if failed_folder.is_dir() else []
        self._read = {path: self._read[path] for path in (*present, *failed) if path in self._read}
        speakers = self._speakers(present)
        if any(speaker.is_broken and path not in quiet and _may_end(path) for path, speaker in speakers.items()):
            return []  # It is still being written, and may yet name any of the others.
        spoken = spoken_of(speakers, present, failed_folder.parent)
        refused = {at: each for at, each in self._speakers(failed).items() if each.kind is not Kind.RIGHTS}
        closing = {at: speaker for at, speaker in refused.items() if speaker.may_restrict}
        closed = {path: at for at, paths in spoken_of(closing, present, failed_folder.parent).items() for path in paths}
        groups = list(groups_of(present, spoken))
        no_links = {path for path in present if not path.is_symlink()}
        others = [*sorted(no_links), *(path for path in failed if not path.is_symlink())]
        closed = closed_by_tapes(no_links & quiet, others) | closed
        # A list that a package names is one of its files, and may be about an earlier state of the others.
        packaged = {path for at, speaker in speakers.items() if speaker.kind is Kind.PACKAGE for path in spoken[at]}
        checksums = LooseChecksums(no_links, no_links - packaged)
        listed = checksums.named()
        if not all(map(os.path.lexists, present)):
            return []  # One has been renamed meanwhile, as when its upload ends, so we may have missed what it says.
        lone_lists = listed.keys() & {group[0] for group in groups if len(group) == 1}
        by_first = {group[0]: group for group in groups if group[0] not in lone_lists}
        links = spoken | {at: paths | spoken.get(at, set()) for at, paths in listed.items()}
        batches = []
        for names in filter(quiet.issuperset, groups_of(present, links)):
            deposits = [_deposit(by_first[path], speakers, spoken, closed) for path in names if path in by_first]
            lists = [path for path in names if path in lone_lists]
            batches.append(Batch(deposits, lists, checksums.differing([path for path in names if path in listed])))
            for path in names:
                checksums.warn_of_unchecked_lines(path)
        return batches

    def _speakers(self, paths: Iterable[Path]) -> dict[Path, Speaker]:
        found = {}
        for path in paths:
            with suppress(FileNotFoundError):
                status = path.lstat()
                state = status.st_size, status.st_ctime_ns
                if path not in self._read or self._read[path][0] != state:
                    self._read[path] = state, None if path.is_symlink() else speaker_at(path)
                if speaker := self._read[path][1]:
                    found[path] = speaker
        return found


def _may_end(path: Path) -> bool:
    """An upload that was given up would hold up the inbox for good."""
    return not path.name.endswith(UNFINISHED)


def _deposit(
    group: list[Path], speakers: dict[Path, Speaker], spoken: dict[Path, set[Path]], closed: dict[Path, Path]
) -> Deposit:
    """`closed` has the paths that a document outside their group may restrict, each with that document."""
    here = {path: speakers[path] for path in group if path in speakers}
    named = {other for path in here for other in spoken[path]}
    tops = [path for path in here if path not in named]
    paths = sorted(group, key=lambda path: (path in here, path in tops))
    if links := [path for path in group if path.is_symlink()]:
        return Deposit(paths, faults=[f"{path.name} is a link" for path in links])
    if not here and (document := closed.get(group[0])):
        said = f"{document.parent.name}/{document.name} may restrict {group[0].name}; remove it there, or {_REMEDY}"
        return Deposit(paths, faults=[said])
    if len(group) == 1 or {speaker.kind for speaker in here.values()} == {Kind.TAPE}:
        return Deposit(paths, [(group, ())])
    reached = {top: reached_from(top, spoken) for top in tops if here[top].kind is Kind.PACKAGE}
    is_all_taken = set().union(*reached.values()) == set(group)
    if is_all_taken and (len(tops) == 1 or not any(speaker.may_restrict for speaker in here.values())):
        return Deposit(paths, [([top], tuple(sorted(others - {top}))) for top, others in reached.items()])
    names = ", ".join(path.name for path in list(here)[:5])
    return Deposit(paths, faults=[f"it is unclear which files belong to {names}, and which are restricted; {_REMEDY}"])
