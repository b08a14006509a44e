"""The settings file, as frozen values."""
