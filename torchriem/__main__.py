import sys

from torchriem.cli import main

sys.exit(main())
