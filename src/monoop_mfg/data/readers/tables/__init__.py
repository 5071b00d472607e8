"""The formats that hold tracks, and the columns, numbers and dates of their tables."""
