"""What asv tracks from commit to commit. It may import bignpm and its dependencies only."""
