"""The packages that only operators on their own machines need."""

from __future__ import annotations

from importlib.util import find_spec

from coupling.errors import InputError, listed

_PACKAGES = ("starlette", "uvicorn", "httpx", "msgpack", "cryptography")


def require_extra() -> None:
    if missing := [name for name in _PACKAGES if find_spec(name) is None]:
        raise InputError(
            f"Operators on their own machines need {listed(missing)}. Install the extra: "
            'pip install "pandapower-coupling[operators]".'
        )
