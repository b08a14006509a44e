"""Where imported versions, deletions and restrictions belong in the history that we hold of their asset."""
