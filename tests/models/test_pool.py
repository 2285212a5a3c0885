from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.transfer import fitted_model, person, pool_of, quick


@given(st.integers(1, 120), st.data())
def test_a_subject_is_never_its_own_source_and_most_others_are(n_people, data):
    pool = pool_of(n_people)
    target = data.draw(st.sampled_from(pool.subjects))
    others = pool.group(10, target).sources
    assert target not in others
    assert len(others) >= 0.9 * n_people - 1


def base(pool, steps=3):
    config = quick("fbcnet_transfer", pretraining={"max_steps": steps})
    return fitted_model(config, person(0), 0, pool).decoder.spatial.weight


def test_a_group_shares_its_base_and_the_order_of_subjects_changes_nothing():
    pool = pool_of(8, n_trials=8)
    other_group, first = (base(replace(pool, target=target)) for target in ("2", "1"))
    torch.manual_seed(123)
    for again in (replace(pool, target="7"), replace(pool, target="1", memo={})):
        assert torch.equal(base(again), first)
    assert not torch.equal(other_group, first)


def test_other_options_or_another_seed_do_not_reuse_a_base():
    pool = pool_of(2, n_trials=8)
    first = base(pool)
    assert not torch.equal(base(pool, steps=4), first)
    assert not torch.equal(base(replace(pool, seed=1)), first)


def test_the_others_never_include_the_target():
    pool = replace(pool_of(3), target="1", load=lambda subject: subject)
    assert list(pool.others()) == ["0", "2"]


def test_the_target_is_out_of_reach_even_once_other_bases_have_learned_from_them(monkeypatch):
    monkeypatch.setattr("rolandic.models.pool.available_cores", lambda: 2)

    def load(subject):
        if subject == "0":
            raise ValueError("a subject is never in its own pool")
        return subject

    def learn(whole, groups):
        return [[whole.summary(name, "key", str) for name in group.sources] for group in groups]

    pool = replace(pool_of(3), target="0", load=load, load_target=str)
    assert pool.shared_base("key", 3, learn) == ["1", "2"]
    assert ("summary", "key", "0") in pool.memo
    for seen in (pool, pool.seen_through("view", lambda whole, name: whole.load(name))):
        with pytest.raises(ValueError, match="own pool"):
            seen.summary("0", "key", str)
