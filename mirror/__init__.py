"""A content-transfer harvester and mirroring daemon.

The supported interfaces are the command, its settings, its routes and its stored formats.
No Python name below this package is public.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
