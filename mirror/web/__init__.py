"""HTTP, one module or folder for each protocol."""
