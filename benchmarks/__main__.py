"""Runs the named benchmarks, or all of them."""

import sys
from importlib import import_module

NAMES = (
    "limits",
    "bcse",
    "rvm",
    "paper",
    "scale",
    "substation",
    "step",
    "study",
    "fleet",
    "unattended",
    "reading",
    "field",
    "unmodelled",
    "pola",
    "switching",
    "ties",
    "future",
    "control",
    "large_feeder",
    "fuzz",
    "late_answers",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name} ==", flush=True)
        import_module(f"benchmarks.{name}").main()
