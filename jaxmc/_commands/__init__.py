"""The commands: all that prints, but for progress bars."""
