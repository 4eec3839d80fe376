import os
import sys

from sb3_adatd.cli import main

if __name__ == "__main__":
    # `python -m` looks for modules in the working folder first, which may be a stranger's run folder.
    if sys.path[0] == os.getcwd():
        del sys.path[0]
    sys.exit(main())
