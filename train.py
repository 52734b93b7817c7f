"""The same as `rismec train`."""

import sys

from rismec_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
