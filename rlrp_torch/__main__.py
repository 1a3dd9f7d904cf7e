"""`python -m rlrp_torch` is the `rlrp` command, which is how torchrun starts it."""

import sys

from rlrp_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
