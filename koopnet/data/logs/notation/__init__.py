"""How logs write numbers, dates, units and rotations. Every stage may use this."""
