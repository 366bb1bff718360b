"""A market's folder: its register, its certificate, and an invitation for each area."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from coupling.errors import InputError, listed
from coupling.files.areas import ONE_SPELLING, alike_areas, file_name
from coupling.https.invitations import (
    REGISTER,
    Invitation,
    Register,
    address_of,
    read,
    secret_hash,
    write,
)
from coupling.https.private import write_private
from coupling.labelled import area_key
from coupling.remote.extra import require_extra

PathLike = str | os.PathLike[str]
DEFAULT_URL = "https://127.0.0.1:8700"
_CERTIFICATE, _KEY = "certificate.pem", "key.pem"


def invite(
    areas: Iterable[Any],
    folder: PathLike,
    *,
    url: str | None = None,
    certificate: PathLike | None = None,
    key: PathLike | None = None,
    revoke: bool = False,
) -> dict[str, Path]:
    """Write an invitation for each area into a market's folder. Gives each one's file, by area.

    Whoever has an invitation can speak for its area, so hand it over in private. A later call adds
    further areas to the same market.

    Args:
        areas: Their names.
        folder: It is made if it is new. `coordinate` takes it.
        url: Where the operators reach the coordinator. By default https://127.0.0.1:8700.
        certificate: A PEM file, for a certificate of your own. By default one is made.
        key: The PEM file of that certificate's key. Neither file is copied.
        revoke: Instead, void these areas' invitations, also in a market that is running.
    """
    require_extra()
    names, folder = _names(areas), Path(folder).expanduser()
    if (certificate is None) != (key is None):
        raise InputError("A certificate of your own needs its key. Give both, or neither.")
    if revoke:
        _revoke(names, folder)
        return {}
    address_of(url or DEFAULT_URL)
    own_files = (_absolute(certificate), _absolute(key)) if certificate and key else None
    paths = {name: folder / file_name(name, ".invite") for name in names}
    is_new = not (folder / REGISTER).exists()
    register = None if is_new else _same_market(folder, url, own_files)
    _check_new(names, register, folder)
    made = [folder / _CERTIFICATE, folder / _KEY] * (is_new and not own_files)
    if taken := [path for path in (*paths.values(), *made) if path.exists()]:
        raise InputError(
            f"{taken[0]} exists, and stays as it is. Delete it, or choose another folder."
        )
    register = register or _new_market(folder, url or DEFAULT_URL, own_files)
    invitations = [
        Invitation(name, register.url, register.certificate, secrets.token_urlsafe(32))
        for name in names
    ]
    for invitation in invitations:
        write(invitation, paths[invitation.area])
    hashes = {invitation.area: secret_hash(invitation.secret) for invitation in invitations}
    write(replace(register, hashes=register.hashes | hashes), folder / REGISTER)
    return paths


def _absolute(path: PathLike) -> Path:
    return Path(path).expanduser().absolute()


def _names(areas: Iterable[Any]) -> list[str]:
    is_list = isinstance(areas, Iterable) and not isinstance(areas, str)
    names = [area_key(area) for area in areas] if is_list else []
    is_valid = all(name and name.isprintable() for name in names)
    if not names or not is_valid or len(set(names)) < len(names):
        raise InputError(
            "Give the areas as a list, such as ['A', 'B'], with a name of its own for each."
        )
    return names


def _check_new(names: list[str], register: Register | None, folder: Path) -> None:
    invited = register.hashes if register else {}
    if again := [name for name in names if name in invited]:
        raise InputError(
            f"Area {listed(again)} has an invitation to the market in {folder}, which holds for "
            "every run. To replace it, revoke it first."
        )
    if problem := alike_areas([*invited, *names]):
        raise InputError(f"Of the invited areas, {problem}. {ONE_SPELLING}.")


def _new_market(folder: Path, url: str, own_files: tuple[Path, Path] | None) -> Register:
    from coupling.https.certificates import new_certificate, served_certificate  # of the extra

    public = served_certificate(*own_files) if own_files else ""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder} can't be made a folder ({error.strerror}). Choose another."
        ) from None
    if own_files:
        return Register(url, public, str(own_files[0]), str(own_files[1]), {})
    public, key = new_certificate(address_of(url)[0])
    write_private(folder / _CERTIFICATE, public)
    write_private(folder / _KEY, key)
    return Register(url, public, _CERTIFICATE, _KEY, {})


def _same_market(folder: Path, url: str | None, own_files: tuple[Path, Path] | None) -> Register:
    register = read(Register, folder / REGISTER)
    has_other_url = url is not None and address_of(url) != address_of(register.url)
    if has_other_url or (own_files and str(own_files[0]) != register.certificate_file):
        raise InputError(
            f"The market in {folder} has its address ({register.url}) and its certificate already. "
            "Leave those out, or choose another folder."
        )
    return register


def _revoke(names: list[str], folder: Path) -> None:
    register = read(Register, folder / REGISTER)
    if unknown := [name for name in names if name not in register.hashes]:
        raise InputError(
            f"Area {listed(unknown)} has no invitation to the market in {folder}. Those that have "
            f"one: {listed(register.hashes) or 'none'}."
        )
    kept = {area: known for area, known in register.hashes.items() if area not in names}
    write(replace(register, hashes=kept), folder / REGISTER)
    for name in names:
        path = folder / file_name(name, ".invite")
        with suppress(InputError):  # only the void invitation goes, and no other file of that name
            if register.area_with(read(Invitation, path).secret) == name:
                path.unlink()
