"""The labels under which a store finds a key, besides its id."""

from signgate.keys.key import Key, secret_hashes

MAX_CACHED_KEYS = 100_000
MAX_ENDPOINT_KEYS = 32
"""How many keys a scheme may have if each must be tried."""


def too_many_keys(scheme: str) -> str:
    return (
        f"{scheme} has more than {MAX_ENDPOINT_KEYS} keys, too many to try on each request. Have "
        'the request name its key, as with key_id_from="path:tenant"'
    )


def labels_of(key: Key) -> list[str]:
    labels = ["all", *(f"bearer:{one}" for one in secret_hashes(key))]
    if key.account_id is not None:
        labels.append(f"account:{key.account_id}")
    if key.scheme is not None and key.status != "revoked":
        labels.append(f"scheme:{key.scheme}")
    return labels
