"""The OpenURL resolver (Z39.88-2004, KEV)."""
