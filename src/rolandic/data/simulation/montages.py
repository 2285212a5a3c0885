"""The electrode sets of the simulated EEG, a row of the cap on each line."""

from collections.abc import Sequence

from rolandic.common.errors import unknown
from rolandic.data.channels import scalp_positions, standard_name

_MONTAGES = {
    "cap21": """
        Fp1 Fp2
        F3 Fz F4
        FC3 FCz FC4
        C5 C3 C1 Cz C2 C4 C6
        CP3 CPz CP4
        P3 Pz P4""",
    "dry30": """
        Fp1 Fp2 AF3 AF4
        F7 F8 F3 Fz F4
        FC5 FC6
        T7 T8 C3 Cz C4
        CP5 CP6
        P7 P8 P3 Pz P4
        PO7 PO8 PO3 PO4
        O1 O2 A2""",
    "cap31": """
        Fp1 Fp2
        F3 Fz F4
        FC5 FC3 FC1 FCz FC2 FC4 FC6
        C5 C3 C1 Cz C2 C4 C6
        CP5 CP3 CP1 CPz CP2 CP4 CP6
        P3 P1 Pz P2 P4""",
    "cap64": """
        Fp1 Fpz Fp2
        AF7 AF3 AFz AF4 AF8
        F7 F5 F3 F1 Fz F2 F4 F6 F8
        FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8
        T9 T7 C5 C3 C1 Cz C2 C4 C6 T8 T10
        TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8
        P7 P5 P3 P1 Pz P2 P4 P6 P8
        PO7 PO3 POz PO4 PO8
        O1 Oz O2 Iz""",
    "cap68": """
        AF3 AFz AF4
        F5 F3 F1 Fz F2 F4 F6
        FFC5h FFC3h FFC1h FFC2h FFC4h FFC6h
        FC5 FC3 FC1 FCz FC2 FC4 FC6
        FCC5h FCC3h FCC1h FCC2h FCC4h FCC6h
        C5 C3 C1 Cz C2 C4 C6
        CCP5h CCP3h CCP1h CCP2h CCP4h CCP6h
        CP5 CP3 CP1 CPz CP2 CP4 CP6
        CPP5h CPP3h CPP1h CPP2h CPP4h CPP6h
        P5 P3 P1 Pz P2 P4 P6
        PPO1h PPO2h
        PO3 POz PO4 Oz""",
}


def montage_channels(montage: Sequence[str]) -> tuple[str, ...]:
    """Return a named montage's channels, or a list of 10-05 names in their standard spelling."""
    if len(montage) == 1:
        if montage[0] not in _MONTAGES:
            raise unknown("dataset.montage", montage[0], _MONTAGES)
        return tuple(_MONTAGES[montage[0]].split())
    channels = tuple(dict.fromkeys(map(standard_name, montage)))
    for name in channels:
        if name not in scalp_positions():
            raise unknown("channel in dataset.montage", name, scalp_positions())
    return channels
