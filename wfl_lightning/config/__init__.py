"""Presets, config files and flags, with suggestions for misspelt names."""
