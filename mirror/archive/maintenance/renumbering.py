"""Numbers the versions of a rebuild. Writes under an older catalog gave out numbers twice, and all of them stay."""

import logging
from dataclasses import dataclass, replace

from mirror.archive.tables.versions import Versions
from mirror.model.histories import Histories
from mirror.model.versions import Lineage, Version

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Contest:
    """An asset has changed in two histories that knew nothing of each other. Only the stamps say which came last."""

    winner: Lineage
    source: str  # of the winner
    losers: tuple[int, ...]  # the sequence numbers of the versions that may be the other history's last


class Numbering:
    """Takes the versions in the order of their stamps. Where no number was used twice, it changes none."""

    def __init__(self, versions: Versions) -> None:
        self.gaps: list[tuple[int, str]] = []  # how many versions left no trace, and before which package
        self.contests: dict[str, Contest] = {}  # by asset
        self.forked = range(0)  # the new numbers of all from the first number that stands twice to the last
        self._versions = versions
        self._histories = Histories()

    @property
    def last_sequence(self) -> int:
        return self._histories.position

    def numbered(self, versions: list[Version]) -> list[Version]:
        """The catalog must have all that came before these."""
        heads = self._versions.heads({version.lineage.asset for version in versions})
        last_numbers = {asset: head.number for asset, head in heads.items()}
        last_sequences = {asset: head.sequence for asset, head in heads.items()}
        numbered = []
        for version in versions:
            asset = version.lineage.asset
            gap = version.sequence - self.last_sequence - 1
            self._histories.add(version.sequence)
            if gap > 0:
                self.gaps.append((gap, version.lineage.package_id))
            if gap >= 0:  # Its writer knew of all before it.
                self.contests.pop(asset, None)
            else:
                first = min(version.sequence, self.forked.start or version.sequence)
                self.forked = range(first, self.last_sequence + 1)
                self._note_contest(version, last_sequences.get(asset, 0))
            numbered.append(self._numbered(version, last_numbers))
            last_sequences[asset] = self.last_sequence
        return numbered

    def _note_contest(self, version: Version, follows: int) -> None:
        asset = version.lineage.asset
        before = self.contests.pop(asset, None)
        losers = before.losers if before else ()
        if follows in self._histories.unknown:
            losers += (follows,)
        if losers:
            self.contests[asset] = Contest(version.lineage, version.custody.source, losers)

    def _numbered(self, version: Version, last_numbers: dict[str, int]) -> Version:
        lineage = version.lineage
        last_number = last_numbers.get(lineage.asset, 0)
        number = last_numbers[lineage.asset] = max(lineage.number, last_number if lineage.deleted else last_number + 1)
        if number != lineage.number and not lineage.deleted:
            _log.warning(
                "%s had two versions %d; the later one is now version %d", lineage.asset, lineage.number, number
            )
        if (self.last_sequence, number) == (version.sequence, lineage.number):
            return version
        return replace(version, sequence=self.last_sequence, lineage=replace(lineage, number=number))
