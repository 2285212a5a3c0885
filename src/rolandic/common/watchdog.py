"""Calling code that may never return, such as a logger on a full disk.

Python cannot stop a thread, so a call that hangs is left behind in one that nothing waits for.
"""

import atexit
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent import futures
from functools import cache, partial
from queue import SimpleQueue
from typing import Any

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 30.0
# Once a library's own thread has died, a call that waits is probably waiting for that thread.
SHORT_PATIENCE_SECONDS = 3.0

_watchdogs: dict[tuple[str, int], "Watchdog"] = {}
_exiting = threading.Event()


class Watchdog:
    """Makes calls in order, all in one thread, and stops waiting for a call that hangs."""

    def __init__(self) -> None:
        self.expects_trouble = False
        self._calls: SimpleQueue[tuple[Callable[[], Any], futures.Future[Any]]] = SimpleQueue()
        self._busy_since: float | None = None
        # Threads that the calls start are daemons too, so none of them holds up the exit.
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def start(self, call: Callable[[], Any]) -> "futures.Future[Any]":
        """Have the call made after the earlier ones, without waiting for it."""
        self._calls.put((call, future := futures.Future[Any]()))
        return future

    def call(self, call: Callable[[], Any], patience: float | None = None) -> Any:
        """Return the call's result. Raise TimeoutError if it, or an earlier one, takes too long."""
        if threading.current_thread() is self._thread:
            return call()
        future = self.start(call)
        while not futures.wait([future], timeout=0.1).done:
            usual = SHORT_PATIENCE_SECONDS if self.expects_trouble else PATIENCE_SECONDS
            limit, since = patience or usual, self._busy_since
            if since is not None and time.monotonic() > since + limit:
                future.cancel()
                raise TimeoutError(f"it has not answered for {limit:g} s.")
        return future.result()

    def renew(self) -> None:
        """Restart the timeout. A long call uses this to show that it is making progress."""
        if threading.current_thread() is self._thread:
            self._busy_since = time.monotonic()

    def _work(self) -> None:
        while True:
            self._make(*self._calls.get())

    def _make(self, call: Callable[[], Any], future: "futures.Future[Any]") -> None:
        if not future.set_running_or_notify_cancel():
            return
        self._busy_since = time.monotonic()
        try:
            future.set_result(call())
        except (Exception, SystemExit) as error:
            reason = error if isinstance(error, Exception) else RuntimeError("it called sys.exit.")
            future.set_exception(reason)
        finally:
            self._busy_since = None


def watchdog_of(name: str) -> Watchdog:
    """Return this process's watchdog for all calls of one library, so that it hangs only once."""
    if (key := (name, os.getpid())) not in _watchdogs:
        _hear_of_dying_threads()
        _watchdogs.setdefault(key, Watchdog())
    return _watchdogs[key]


def ensure_exit() -> None:
    """Let the process end, with its own status, even if a broken library's exit handler hangs."""
    _start_interrupter()
    # The handler that is registered last runs first.
    atexit.unregister(_begin_exit)
    atexit.register(_begin_exit)


@cache
def _hear_of_dying_threads() -> None:
    threading.excepthook = partial(_on_dying_thread, threading.excepthook)


def _on_dying_thread(usual_hook: Callable[[Any], object], death: Any) -> None:
    """Log one warning if a full disk ends a library's thread, such as TensorBoard's writer."""
    if not isinstance(death.exc_value, OSError):
        usual_hook(death)
        return
    ensure_exit()
    if unwarned := [one for one in list(_watchdogs.values()) if not one.expects_trouble]:
        for watchdog in unwarned:
            watchdog.expects_trouble = True
        log.warning("a background thread, probably a logger's, failed: %s", death.exc_value)


@cache
def _start_interrupter() -> None:
    """Start the interrupter early, since Python cannot start a thread while it is exiting."""
    threading.Thread(target=_interrupt_exit_handlers, daemon=True).start()


def _begin_exit() -> None:
    sys.unraisablehook = lambda failure: log.debug("an exit handler failed: %r", failure.exc_value)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _exiting.set()


def _interrupt_exit_handlers() -> None:
    """Interrupt each exit handler that hangs. Python then continues with the next handler."""
    _exiting.wait()
    while True:
        time.sleep(SHORT_PATIENCE_SECONDS)
        if sys.platform == "win32":
            signal.raise_signal(signal.SIGINT)
        else:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
