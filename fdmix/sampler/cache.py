"""numba's cache on disk, made to survive a full disk and a damaged file."""

import functools
import hashlib
import pickle
import sys
from contextlib import suppress
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


class _Checked(CompileResultCacheImpl):
    """Stores machine code with a checksum: damaged, it would load, and crash or miscalculate."""

    def reduce(self, cres: Any) -> tuple[bytes, bytes]:
        """Return the checksum and the code."""
        code = dumps(super().reduce(cres))
        return hashlib.sha256(code).digest(), code

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        """Load the code if it is whole."""
        checksum, code = payload
        if hashlib.sha256(code).digest() != checksum:
            raise ValueError("wrong checksum")
        return super().rebuild(target_context, pickle.loads(code))


class ForgivingCache(FunctionCache):
    """A cache whose every failure costs only a compilation."""

    _impl_class = _Checked

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function, or None if it has to be compiled."""
        try:
            compiled = super().load_overload(sig, target_context)
            # After a failed save, the index may point to the file of other arguments.
            if compiled is None or compiled.signature.args == tuple(sig):
                return compiled
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
        _say(f"fdmix found a damaged file in {self.cache_path}, and is compiling again.")
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the compiled function if that is possible."""
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _say(
                f"fdmix could not save its compiled sampler in {self.cache_path} "
                f"({getattr(error, 'strerror', None) or error}), so each new process will compile "
                "it again. Free some space there, or set NUMBA_CACHE_DIR to another folder."
            )


@functools.cache
def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
