"""What we hold. The only code that touches the state folder or SQL."""
