"""Logs. Each passes once through `formats`, `parsing` and `cleaning`, in the order that `reading` sets."""
