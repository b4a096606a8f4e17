"""What every layer uses: errors, limits, files, timing and numpy idioms."""
