"""The same as `ranslice train`: python train.py [SCENARIO] [OPTIONS]"""

import sys

from ranslice_cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
