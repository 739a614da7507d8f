import sys

from sbi_dmri.cli.main import main

sys.exit(main())
