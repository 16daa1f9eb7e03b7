"""Types, the clock, the machine and checks of arguments, which every layer uses."""
