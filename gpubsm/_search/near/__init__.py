"""A first answer from the near pairs alone, long before a pass over all pairs could end."""
