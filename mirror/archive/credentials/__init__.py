"""Keys, logins and secrets, which no container holds."""
