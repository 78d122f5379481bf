"""One benchmark process: calls `module:function` with JSON arguments, and prints its record."""

import json
import os
import pkgutil
import sys
import warnings

from mc2jax.caching import configure

if __name__ == "__main__":
    # The same settings as the command, which must precede NumPy and JAX.
    configure()
    warnings.simplefilter("ignore")
    record = pkgutil.resolve_name(sys.argv[1])(*json.loads(sys.argv[2]))
    print("\n" + json.dumps(record), flush=True)
    os._exit(0)  # work abandoned at a time limit may still be winding down
