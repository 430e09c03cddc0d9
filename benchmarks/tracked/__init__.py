"""What asv tracks from commit to commit.

Its environments hold only bignpm, its dependencies and threadpoolctl.
"""
