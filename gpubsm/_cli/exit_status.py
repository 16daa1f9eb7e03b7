"""The exit statuses of the commands."""

SUCCESS = 0

# A check of `gpubsm doctor` failed, or the reader of the output went away.
FAILURE = 1

# This is also argparse's status for bad arguments.
BAD_INPUT = 2

# A shell reports Ctrl-C as 128 plus the number of SIGINT.
INTERRUPTED = 130
