"""The same as `sbi-dmri train`."""

import sys

from sbi_dmri.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
