"""Work on whole containers: reading back, audit, restore, rebuild and move."""
