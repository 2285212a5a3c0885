"""What the listeners make of liblsl's errors. No socket is opened."""

import queue
from types import SimpleNamespace
from unittest import mock

import pytest
from mne_lsl.lsl._utils import handle_error

from rolandic.common.errors import UserError
from rolandic.online import sources


def first_message(monkeypatch, code):
    """What a listener says once liblsl answers it with this error code."""
    stream = SimpleNamespace(
        name="amp", hostname="here", stype="EEG", source_id="", sfreq=128, dtype="float32"
    )
    inlet = mock.Mock(**{"open_stream.side_effect": lambda _: handle_error(code)})
    fake = SimpleNamespace(resolve_streams=lambda _: [stream], StreamInlet=lambda *_, **__: inlet)
    monkeypatch.setattr(sources, "lsl", fake)
    monkeypatch.setattr(sources, "configure_liblsl", lambda: None)
    messages = queue.Queue(1)
    listener = sources.SignalListener(None, messages)
    listener.start()
    try:
        return messages.get(timeout=30)
    finally:
        listener.stopping.set()
        listener.join()


@pytest.mark.parametrize(("code", "cause"), [(-1, "did not answer"), (-2, "was closed")])
def test_a_drop_comes_with_its_cause(monkeypatch, code, cause):
    assert cause in first_message(monkeypatch, code).cause


def test_another_fault_is_not_called_a_drop(monkeypatch):
    error = first_message(monkeypatch, -4)
    assert isinstance(error, UserError)
    assert "'amp' cannot be read: An internal error" in str(error)
