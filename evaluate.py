"""The same as `rismec evaluate`."""

import sys

from rismec_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
