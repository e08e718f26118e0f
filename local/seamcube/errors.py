"""What seamcube raises and warns of, and the wording that its checks share."""

from collections.abc import Collection
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the way out."""


class InputWarning(UserWarning):
    """Input that can be used, with a caveat that the user should know."""


def require_choice(kind: str, given: object, known: Collection[str]) -> None:
    """Raise `InputError` unless `given` is one of `known`, suggesting the nearest name."""
    if isinstance(given, str) and given in known:
        return
    nearest = get_close_matches(str(given).lower(), list(known), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {kind} {given!r}.{hint} Choose from: {', '.join(known) or 'none'}.")
