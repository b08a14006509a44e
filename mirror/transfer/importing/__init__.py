"""Takes in local material. It uses no network, and ends in the same ingest as a harvest."""
