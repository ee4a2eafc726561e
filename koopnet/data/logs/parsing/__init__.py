"""The second stage: from tables to recordings, row for row, in seconds and SI units."""
