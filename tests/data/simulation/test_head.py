import mne
import numpy as np

from rolandic.data.simulation.head import (
    RADIUS,
    cortical_pattern,
    eye_patterns,
    montage_channels,
    sphere_potentials,
)

CAP = montage_channels(["cap64"])


def test_the_lead_field_is_that_of_mnes_sphere():
    points = np.random.default_rng(0).normal(size=(2, 12, 3))
    outer, inner = points / np.linalg.norm(points, axis=-1, keepdims=True)
    electrodes, dipoles = RADIUS * outer, 0.7 * RADIUS * inner
    info = mne.create_info(len(electrodes), 1.0, "eeg")
    places = dict(zip(info.ch_names, electrodes, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"), verbose="error")
    space = mne.setup_volume_source_space(pos={"rr": dipoles, "nn": inner})
    sphere = mne.make_sphere_model((0.0, 0.0, 0.0), RADIUS)
    theirs = mne.make_forward_solution(info, None, space, sphere, meg=False)["sol"]["data"]
    ours = sphere_potentials(electrodes, dipoles).reshape(theirs.shape)
    np.testing.assert_allclose(ours / ours.max(), theirs / theirs.max(), atol=1e-5)


def test_a_source_shows_most_near_its_electrode():
    pattern = cortical_pattern(CAP, "C3", np.random.default_rng(0))
    assert CAP[pattern.argmax()] in ("C3", "C1", "C5", "FC3", "CP3")
    assert pattern[CAP.index("C3")] > 5 * abs(pattern[CAP.index("C4")])


def test_blinks_are_frontal_and_a_sideways_glance_has_two_poles():
    sideways, _, blink = eye_patterns(CAP).T[:3]
    assert CAP[blink.argmax()].startswith("Fp")
    assert sideways[CAP.index("F8")] > 0 > sideways[CAP.index("F7")]
