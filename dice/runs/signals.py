"""Ctrl-C, and a scheduler's SIGTERM, which is handled alike.

Such a signal often reaches a whole group of processes. It then also kills the tests that a reward is running, and
the reward may take that for a bad answer, or catch the `KeyboardInterrupt`. So the signal is remembered, and the
work that was under way is never kept.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Interrupts:
    """A signal raises `KeyboardInterrupt` in an `interruptible` block. Elsewhere it waits for the next one."""

    def __init__(self) -> None:
        self._is_asked = self._is_stopping = False
        self._is_interruptible = self._is_held = False

    @contextmanager
    def watched(self, replaces_handlers: bool = True) -> Iterator[None]:
        """Only the main thread can handle signals. `replaces_handlers` is for those that the program has set."""
        usual: dict[signal.Signals, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number, default in _DEFAULT_HANDLERS.items():
                if replaces_handlers or signal.getsignal(number) is default:
                    usual[number] = signal.signal(number, self._handle)
        try:
            yield
            self.check()
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler)
            self._is_asked = self._is_stopping = False

    def check(self) -> None:
        """Raise if a signal has come, even if it was raised before and caught."""
        if self._is_asked:
            self._is_stopping = True
            raise KeyboardInterrupt

    @contextmanager
    def interruptible(self, at_once: bool = True) -> Iterator[None]:
        """For work that can be thrown away. It never ends normally after a signal.

        Without `at_once` it is cut short only at the end of a `held` block.
        """
        before = self._is_interruptible, self._is_held
        try:
            self._is_interruptible, self._is_held = True, not at_once
            self.check()
            yield
            self.check()
        finally:
            self._is_interruptible, self._is_held = before

    @contextmanager
    def held(self) -> Iterator[None]:
        """For a piece of interruptible work that must not be left half way."""
        was_held, self._is_held = self._is_held, True
        try:
            yield
        finally:
            self._is_held = was_held
        if self._is_interruptible:
            self.check()

    def _handle(self, *_: Any) -> None:
        # A second signal does not wait, unless the run is already saving its work because of the first.
        is_impatient = self._is_asked and not self._is_stopping
        self._is_asked = True
        if is_impatient or (self._is_interruptible and not self._is_held):
            self.check()


@contextmanager
def sigterm_as_ctrl_c() -> Iterator[Interrupts]:
    """Both signals stop the block at once. A handler that the program has set is left alone."""
    interrupts = Interrupts()
    with interrupts.watched(replaces_handlers=False), interrupts.interruptible():
        yield interrupts
