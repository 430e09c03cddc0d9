"""Fixed states: the Dirichlet conditions that an assembler leaves in its matrices."""
