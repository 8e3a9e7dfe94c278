"""One file for each `dsse` command, with the Python function behind it."""
