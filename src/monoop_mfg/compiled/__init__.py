"""Compiling the few large programs of a solve or a fit, and keeping them for the next process."""
