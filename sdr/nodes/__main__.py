"""One node, as the supervisor starts it."""

import gc
import importlib
import os
import sys

from sdr.nodes.core.parent import Parent


def main() -> None:
    gc.set_threshold(50_000)  # by default, a tenth of the start goes on collections that find nothing
    parent = Parent()  # before the slow imports, so that a stop is seen during them
    from sdr.nodes.core.node import run_node

    run_node(parent, lambda node: importlib.import_module(f"sdr.nodes.{node.role}").run(node))
    parent.close()
    sys.stderr.flush()
    os._exit(0)  # all is closed, and tearing down the interpreter would only cost time


if __name__ == "__main__":
    main()
