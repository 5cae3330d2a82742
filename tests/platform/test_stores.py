"""An object store that is strict or busy: a mock on loopback, behind a gate."""

import threading
import time
from contextlib import contextmanager
from urllib.parse import parse_qs

import pytest
from helpers import rakempc

from rakempc.cli import main
from rakempc.experiments.data.results import Run
from rakempc.platform.folder import Folder

SECRET = "wJal/rXUt+n@FE/MI"


class Gate:
    """Allows only what lies below `runs/team/`, and says SlowDown until `busy_until`."""

    def __init__(self, store):
        self.store, self.is_strict, self.busy_until, self.turned_away = store, False, 0.0, 0

    def __call__(self, environ, respond):
        prefix = parse_qs(environ["QUERY_STRING"]).get("prefix", [""])[0]
        path = environ["PATH_INFO"]
        is_own = (f"{path.rstrip('/')}/{prefix}" if prefix else path).startswith("/runs/team/")
        if time.monotonic() < self.busy_until:
            self.turned_away += 1
            status, code = "503 Slow Down", "SlowDown"
        elif self.is_strict and not is_own:
            status, code = "403 Forbidden", "AccessDenied"
        else:
            return self.store(environ, respond)
        respond(status, [("Content-Type", "application/xml")])
        return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]


@contextmanager
def served():
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    gate = Gate(DomainDispatcherApplication(lambda _: create_backend_app("s3")))
    server = make_server("127.0.0.1", 0, gate, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    query = f"?scheme=http&endpoint_override=127.0.0.1:{server.server_port}&region=us-east-1"
    try:
        Folder(f"s3://key:secret@runs{query}&allow_bucket_creation=true").make()
        gate.is_strict = True
        yield gate, f"s3://key:{SECRET}@runs/team{query}"
    finally:
        server.shutdown()


@pytest.mark.slow
def test_rights_to_a_prefix_are_enough_and_a_busy_minute_ends_nothing(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with served() as (gate, uri):
        words = [
            "run",
            "env=troubled.Troubled",
            "env.options.pause=0.03",
            "policy=idm",
            "episodes=16",
        ]
        words += ["cluster.batch=2", "cluster.actors=1", "cluster.timeout=10", f"output={uri}"]

        def slow_down():
            while not Folder(uri).names("steps"):
                time.sleep(0.2)
            gate.busy_until = time.monotonic() + 60

        threading.Thread(target=slow_down, daemon=True).start()
        output = rakempc(*words, "report=true")
        assert gate.turned_away > 0
        assert "actor died" not in output
        assert not any(part in output for part in ("wJal", "rXUt", "FE/MI"))
        run = Run(uri)
        assert (run.finished, run.errors, len(run.steps(["seed"]))) == (16, 0, 160)


@pytest.mark.parametrize(
    "words",
    [
        "report nonsense://key:SECRET@bucket/a",
        "run output=nonsense://key:SECRET@bucket/a?sig=rXUt policy=idm",
        "run s3://key:SECRET@bucket/a",
        "run output=s3://key:SECRET@bucket/${",
    ],
)
def test_a_secret_is_in_no_message(words, capsys):
    assert main(words.replace("SECRET", SECRET).split()) == 2
    said = capsys.readouterr().err
    assert "bucket" in said
    assert not any(part in said for part in ("wJal", "rXUt", "FE/MI", "FE%2FMI"))
