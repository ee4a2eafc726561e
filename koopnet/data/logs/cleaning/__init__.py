"""The third stage: from recordings to evenly sampled episodes."""
