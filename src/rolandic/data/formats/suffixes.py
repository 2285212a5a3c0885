"""Which file names stand for recordings, and which reader takes each."""

from pathlib import Path

# In order of preference, where a folder has one recording in several formats.
READERS = {
    **dict.fromkeys((".edf", ".bdf"), "edf"),
    ".gdf": "gdf",
    **dict.fromkeys((".vhdr", ".ahdr"), "brainvision"),
    **dict.fromkeys((".xdf", ".xdfz", ".xdf.gz"), "xdf"),
    ".set": "eeglab",
    **dict.fromkeys((".fif", ".fif.gz"), "fif"),
    **dict.fromkeys((".cnt", ".mff", ".mefd", ".cdt", ".nedf", ".nxe", ".lay"), "other_mne"),
    **dict.fromkeys((".ns3", ".eeg", ".dat", ".data"), "other_mne"),
    **dict.fromkeys((".npz", ".mat", ".npy"), "arrays"),
    **dict.fromkeys((".csv", ".tsv", ".txt"), "signal_table"),
}
# MNE reads these too, but in a folder of EEG they are more likely something else.
MNE_ONLY = (".ds", ".con", ".sqd", ".bin", ".hdr", ".snirf", ".asc", ".dap", ".rs3", ".cef")
FOLDER_FORMATS = (".mff", ".mefd", ".ds")
# A part that is no use alone, and the file that describes it.
_HEADERS = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def suffix_of(path: Path) -> str:
    """In lower case, with `.fif.gz` as one."""
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in READERS else path.suffix.lower()


def bare_name(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def sibling(path: Path, *names: str) -> Path | None:
    """The first of these files in the same folder. A header cannot point anywhere else.

    Letter case is ignored, as it was where a file written on Windows came from.
    """
    present = sorted(file for file in path.parent.iterdir() if file.is_file())
    for name in names:
        wanted = name.replace("\\", "/").rpartition("/")[2]
        found = [file for file in present if file.name.casefold() == wanted.casefold()]
        if found:
            return next((file for file in found if file.name == wanted), found[0])
    return None


def header_of(path: Path) -> Path:
    """The file to open for this one: `run1.vhdr` for `run1.eeg`."""
    header = _HEADERS.get(suffix_of(path))
    return (header and path.is_file() and sibling(path, bare_name(path) + header)) or path
