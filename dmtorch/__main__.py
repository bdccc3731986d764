"""`python -m dmtorch`, which is how torchrun starts it."""

import sys

from dmtorch.cli.main import main

sys.exit(main())
