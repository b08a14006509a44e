"""XML signatures: checking other people's, and making our own. No sockets, clocks or database."""
