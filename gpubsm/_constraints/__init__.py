"""The public constraints, and their translation into limits on one objective's items."""
