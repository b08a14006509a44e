"""The SCAPE Connector API 1.1.3."""
