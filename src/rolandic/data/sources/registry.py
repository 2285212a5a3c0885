"""The sources that a dataset config can name."""

from rolandic.common.user_code import Registry

SOURCES = Registry(
    "dataset source",
    {
        "bciciv4": "rolandic.data.sources.bciciv4:BciCompetitionIv4",
        "bids": "rolandic.data.sources.bids:Bids",
        "files": "rolandic.data.sources.files:Files",
        "moabb": "rolandic.data.sources.moabb:MoabbSource",
        "neurotycho": "rolandic.data.sources.neurotycho:NeuroTycho",
        "physionet": "rolandic.data.sources.physionet:PhysionetSource",
        "sim_bimanual": "rolandic.data.simulation.eeg:SimulatedBimanual",
        "sim_ecog": "rolandic.data.simulation.ecog:SimulatedEcog",
        "sim_plane": "rolandic.data.simulation.eeg:SimulatedPlane",
        "sim_within_limb": "rolandic.data.simulation.eeg:SimulatedWithinLimb",
    },
    group="rolandic.sources",
)
