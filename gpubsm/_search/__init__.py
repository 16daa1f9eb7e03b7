"""The stages of a call. `pipeline.py` lists them in order."""
