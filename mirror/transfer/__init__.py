"""Everything that talks to another machine, and the workflows on top of it."""
