"""The labels under which a store finds a key, besides its id."""

from signgate.keys.key import Key, secret_hashes


def labels_of(key: Key) -> list[str]:
    labels = ["all", *(f"bearer:{one}" for one in secret_hashes(key))]
    if key.account_id is not None:
        labels.append(f"account:{key.account_id}")
    if key.scheme is not None and key.status != "revoked":
        labels.append(f"scheme:{key.scheme}")
    return labels
