"""Benchmarks that asv tracks, and reports that compare with peers."""
