"""`mirror demo`: the real code, against a publisher on loopback."""
