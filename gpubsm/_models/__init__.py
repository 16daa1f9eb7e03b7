"""Objectives as the engine sees them. `model.py` is the interface."""
