"""What the catalog says, one subject to a file, and how a commit changes it."""
