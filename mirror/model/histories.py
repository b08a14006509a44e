"""An archive that went on from a back-up gives out numbers that its lost tapes have too."""


class Histories:
    """Takes the sequence numbers of versions, or of events, in the order in which they are to count."""

    def __init__(self) -> None:
        self.position = 0  # the number that the last one has if none stands twice
        self.unknown = range(0)  # the positions of those that its writer may not have known
        self._sequence = 0
        self._other_history = range(0)
        self._other_next: int | None = None  # the number with which the other history would go on

    def add(self, sequence: int) -> None:
        # If a clock jumped, the two take turns, and a number that fits both may be the other's.
        if sequence <= self._sequence or sequence == self._other_next:
            self._other_next = self._sequence + 1 if sequence <= self._sequence else None
            first = min(sequence, self._other_history.start or sequence)
            self._other_history = range(first, self.position + 1)
        self._sequence = sequence
        self.unknown = self._other_history if sequence <= self.position else range(0)
        self.position = max(sequence, self.position + 1)
