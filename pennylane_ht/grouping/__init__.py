"""Which circuits for this observable? Groupings, the search, baselines and the cache."""
