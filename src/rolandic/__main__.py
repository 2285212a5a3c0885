import sys

from rolandic.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
