import sys

from conrad_coffea.cli import main

if __name__ == "__main__":
    sys.exit(main())
