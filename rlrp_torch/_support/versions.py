"""The one check of a stored file's format version."""


def check_version(source: object, version: object, newest: int) -> None:
    """Refuse a version that this release does not know, naming the file."""
    if str(version) not in map(str, range(newest + 1)):
        raise ValueError(
            f"{source} has version {version!r}, and this release reads up to {newest}; "
            "if it is from a newer release, upgrade rlrp_torch"
        )
