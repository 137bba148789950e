"""The layouts that can be read. They are only named here, so that ``--help`` loads none."""

#: Each reader, in the order in which a folder is tried, with what ``--input-type`` may call it. The first is its name.
ENTRIES = {
    "abcc:AbccReader": ("abcc",),
    "fmriprep:FmriprepReader": ("fmriprep", "nibabies"),
    "hcp:HcpReader": ("hcp", "dcan", "abcd", "ciftify"),
    "micapipe:MicapipeReader": ("micapipe",),
    "qunex:QunexReader": ("qunex",),
    "feat:FeatReader": ("feat", "melodic", "ukb"),
}
#: The layout's name for each spelling of ``--input-type``.
INPUT_TYPES = {spelling: spellings[0] for spellings in ENTRIES.values() for spelling in spellings}
#: What else a type may mean where no subject has its layout. ABCC is what ``dcan`` made, under other names.
OR_ELSE = {"hcp": "abcc"}
