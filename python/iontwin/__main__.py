"""The `iontwin` command."""

import signal
import sys

from . import _native


def main() -> int:
    # Python would note a Ctrl-C, and act on it only once the command had ended.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.command(sys.argv)


if __name__ == "__main__":
    sys.exit(main())
