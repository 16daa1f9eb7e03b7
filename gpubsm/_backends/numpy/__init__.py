"""The backend that needs neither a compiler nor a GPU."""
