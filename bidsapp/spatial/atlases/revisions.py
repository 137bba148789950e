"""The atlases whose parcels an earlier release misnamed, and how a stored fingerprint shows that."""

#: How often each has been corrected. Raise it with any change to the parcels or names that a name stands for.
_CORRECTIONS = {
    "MicapipeAparcA2009s": 1,
    "MicapipeGlasser360": 1,
    "MicapipeSchaefer700": 1,
    "MicapipeSchaefer900": 1,
    "MicapipeSchaefer1000": 1,
    "TianS1": 1,
}


def revision(label: str) -> str:
    """The end of the fingerprint of an atlas, or of several joined; empty if none has been corrected."""
    count = sum(_CORRECTIONS.get(part, 0) for part in label.split("+"))
    return f"-r{count}" if count else ""


def is_withdrawn(label: str, fingerprint: str | None) -> bool:
    """This needs no file of the atlas, as the group level has none of those that a user has joined to it."""
    return fingerprint is not None and not fingerprint.endswith(revision(label))
