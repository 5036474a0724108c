"""The recorder of `dice record`, in this process."""

from contextlib import contextmanager
from pathlib import Path

from dice.chat.recording.log import CallLog
from dice.chat.recording.proxy import Recorder
from dice.engine.settings import Upstream
from tests.servers import listening


@contextmanager
def recording(upstream, output="calls.jsonl", **settings):
    """Yields the address to give to a program, and the recorder."""
    recorder = Recorder(Upstream(upstream), CallLog(Path(output)), **settings)
    with listening(recorder.app) as url:
        yield url, recorder
