"""Comparisons with peers, each printing one table of the docs."""
