"""The child's side of `common.in_new_process`. It imports nothing before the core is chosen."""

import os
import pickle
import pkgutil
import sys

if __name__ == "__main__":
    function, core, arguments = pickle.load(sys.stdin.buffer)
    if core is not None:
        os.sched_setaffinity(0, {core})
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # whatever a library prints must not mix with the answer
        pickle.dump(pkgutil.resolve_name(function)(*pickle.loads(arguments)), answer)
