"""A solve of exactly so many steps, with no read-back, no branch on values and static shapes."""
