import sys

from data_fetch.command import main

sys.exit(main())
