"""What is maximized. Private: import the classes from `gpubsm`."""
