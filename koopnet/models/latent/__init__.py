"""State-space models with a latent state, and their identification from simulation error."""
