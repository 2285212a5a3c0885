"""Small ECoG data, and files in the public datasets' layouts."""

from functools import cache

import numpy as np
from scipy.io import savemat

from rolandic.config.presets import preset
from rolandic.data.layout import Layout
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.simulation.ecog import PLANTED, SimulatedEcog
from rolandic.data.tasks.trajectory_task import TrajectoryTask

TASK = TrajectoryTask(name="trajectory")
CLEANING = Preprocess.parse(preset("preprocess", "ecog_bimanual"), "preprocess")
IDLE = ("L29", "L30", "L31", "R29", "R30", "R31")
SOME_CHANNELS = (*PLANTED["left"][:9], *PLANTED["right"][:9], *PLANTED["both"], *IDLE)
SESSION = "{}S1_Epidural-ECoG+Food-Tracking_{}_Kentaro+Shimoda_mat_ECoG4-Motion6"


def layout(n_chans=3, outputs=("x", "y"), sfreq=1000.0, n_times=501):
    return Layout(
        channels=tuple(f"c{number}" for number in range(n_chans)),
        sfreq=sfreq,
        n_times=n_times,
        outputs=outputs,
        goal="coordinates",
        tmin=(1 - n_times) / sfreq,
    )


def simulator(**options):
    return SimulatedEcog(source="sim_ecog", name="sim_ecog", **options)


@cache
def simulated_trials(shared_mapping=False):
    source = simulator(n_sessions=1, duration=200, n_bad_channels=0, shared_mapping=shared_mapping)
    return TrialLoader(source, TASK, CLEANING.changed(channels=SOME_CHANNELS)).load("1")


def wrist_course(seconds):
    return 50 * np.sin(2 * np.pi * 0.31 * seconds)


def write_motion(folder, times, n_markers=6, edit=lambda tracks: None):
    """A swaying body. Its wrists follow `wrist_course`, the right one twice as far."""
    body = np.outer(np.cos(times), [5.0, 7.0, 9.0]) + 300
    tracks = [body + np.array([side, 0, 0]) for side in (-40, -50, 0, 40, 50, 0)][:n_markers]
    for gain, wrist in enumerate(tracks[2::3], 1):
        wrist += gain * wrist_course(times)[:, None]
    edit(tracks)
    cells = np.empty((n_markers, 1), object)
    cells[:, 0] = tracks
    savemat(folder / "Motion.mat", {"MotionData": cells, "MotionTime": times[None]})


def write_neurotycho(folder, seconds=8, start=100.0):
    """Four channels whose clock starts at `start`; the motion capture starts two seconds later."""
    folder.mkdir(parents=True)
    times = start + np.arange(seconds * 1000) / 1000
    rng = np.random.default_rng(0)
    for number in range(1, 5):
        samples = rng.normal(0, 30, len(times)) * np.exp(wrist_course(times) / 50)
        variables = {f"ECoGData_ch{number}": samples.astype(np.int16)[None]}
        savemat(folder / f"ECoG_ch{number}.mat", variables)
    savemat(folder / "ECoG_time.mat", {"ECoGTime": times[None]})
    write_motion(folder, start + 2 + np.arange(seconds * 120) / 120)
    return folder
