"""State-space models: discretise, reduce, split, track, control."""
