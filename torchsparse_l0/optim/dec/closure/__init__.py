"""The closure mode."""
