"""Made-up people who share an effect of the class, each through their own head."""

import numpy as np
from sklearn.metrics import roc_auc_score

from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split, predict_rows
from rolandic.models.pool import Pool
from rolandic.training.fit import FitContext
from tests.support.spine import config_of

CHANNELS = ("FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz")
QUIETENS = {"left_hand": "C4", "right_hand": "C3", "both_hands": "Cz", "hand": "C3", "elbow": "Cz"}
HANDS = ("left_hand", "right_hand")
QUICK = {
    "eegnet_transfer": {"band": [4, 30], "pretraining": {"max_steps": 200, "lr": 0.01}},
    "fbcnet_transfer": {
        "bands": [[8, 13], [13, 24]],
        "pretraining": {"max_steps": 100, "lr": 0.01},
    },
}


def person(seed, n_trials=40, *, effect=0.5, classes=HANDS, sfreq=80, during=(0, 2)):
    """Trials of 2 s in which each class lowers one source's amplitude by the share `effect`."""
    rng = np.random.default_rng(seed)
    times = np.arange(2 * sfreq + 1) / sfreq
    targets = rng.permutation(n_trials) % len(classes)
    sources = rng.normal(size=(n_trials, len(CHANNELS), len(times)))
    active = (times >= during[0]) & (times <= during[1])
    for number, name in enumerate(classes):
        sources[targets == number, CHANNELS.index(QUIETENS[name])] *= 1 - effect * active
    head = np.eye(len(CHANNELS)) + 0.3 + 0.05 * rng.normal(size=(len(CHANNELS),) * 2)
    layout = Layout(channels=CHANNELS, sfreq=sfreq, n_times=len(times), outputs=classes)
    return Trials.from_arrays(rng.uniform(5, 20) * head @ sources, targets, layout)


def pool_of(n_people=6, **options):
    def load(subject):
        return person(100 + int(subject), **options)

    return Pool(tuple(map(str, range(n_people))), None, load, seed=0)


def quick(name, **options):
    """A preset's config, with a short pretraining."""
    own = QUICK if name == "ensemble" and "members" not in options else QUICK.get(name, {})
    return config_of(name, **own | options)


def fitted_model(config, trials, n_train, pool=None, base=None):
    context = FitContext(config, pool=pool, base=base)
    return context.fit(trials, [Split(np.arange(n_train), 0)]).fits[0].decoder


def model_auc(decoder, trials, first=0):
    probabilities = predict_rows(decoder, trials, np.arange(first, len(trials)))
    scores = probabilities[:, 1] if trials.layout.n_outputs == 2 else probabilities
    return roc_auc_score(trials.targets[first:], scores, multi_class="ovr")
