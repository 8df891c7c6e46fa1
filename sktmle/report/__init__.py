"""Summaries, diagnostics and plots."""
