"""What reaches a machine from outside: notices, pulled objects, inputs and secrets."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from airflow_skynomad.agent.prepare.pulls import Puller, PullFailed
from airflow_skynomad.agent.protocol import Program, Pull, Source, Stage
from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.records import encode


@pytest.fixture
def serve(monkeypatch):
    """Starts a loopback server. `answer` gives a status, a body and perhaps a claimed length."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    servers = []

    def start(answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                status, body, *length = answer(self)
                self.send_response(status)
                self.send_header("Content-Length", str(length[0] if length else len(body)))
                self.end_headers()
                self.wfile.write(body)

            def do_PUT(self):
                self.do_GET()

            def log_message(self, *_):
                pass

        servers.append(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, args=[0.02], daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


class Metadata:
    def __init__(self):
        self.token, self.preempted, self.refusals = "first", False, 0

    def __call__(self, request):
        if request.path.startswith("/computeMetadata/"):
            if request.headers["Metadata-Flavor"] != "Google":
                return 403, b""
            self.refusals += not self.preempted
            return 200, b"TRUE" if self.preempted else b"FALSE"
        if (request.command, request.path) == ("PUT", "/latest/api/token"):
            asked = request.headers["X-aws-ec2-metadata-token-ttl-seconds"]
            return (200, self.token.encode()) if asked else (400, b"")
        if request.headers["X-aws-ec2-metadata-token"] != self.token:
            return 401, b""
        self.refusals += not self.preempted
        return (200, b"{}") if self.preempted else (404, b"")


@pytest.mark.parametrize(
    "path", ["/latest/meta-data/spot/instance-action", "/computeMetadata/v1/instance/preempted"]
)
def test_a_notice_from_the_metadata_server_stops_the_machine(machine, serve, path):
    metadata = Metadata()
    one = machine().boot(notice_url=serve(metadata) + path)
    one.until(lambda: metadata.refusals >= 2 and one.status)
    assert not one.status.notice
    metadata.token, metadata.preempted = "second", True
    status = one.end()
    assert (status.stage, status.notice) == (Stage.STOPPED, True)


def test_a_machine_without_orders_pulls_what_its_bucket_lacks(machine, serve):
    one, asked = machine(), []
    url = serve(lambda request: asked.append(request.path) or (200, request.path.encode()))
    one.store.put("job/b", b"/b")
    a, b, c, manifest = (Source(f"job/{name}", f"{url}/{name}", 2) for name in "abcm")
    one.store.put(f"{one.mailbox.pulls}x.json", encode(Pull((a, b, c), (manifest,))))
    one.boot()
    assert one.until(lambda: one.store.read(f"{one.mailbox.pulls}x.done")).data == b""
    assert (sorted(asked[:2]), asked[2:]) == (["/a", "/c"], ["/m"])
    assert [one.store.get(f"job/{name}") for name in "acm"] == [b"/a", b"/c", b"/m"]


def pull(tmp_path, url, patience=30):
    store = FolderStore(tmp_path / "bucket")
    store.put("x.json", encode(Pull((Source("blob", url, 6),), (Source("manifest", url, 6),))))
    Puller(store, "", tmp_path / "scratch", patience).answer("x")
    return store


def test_an_object_that_is_stored_gzipped_is_pulled_as_it_is_stored(tmp_path, serve):
    def answer(request):
        return 200, b"packed" if "gzip" in request.headers["Accept-Encoding"] else b"expanded"

    assert pull(tmp_path, serve(answer), patience=0).get("blob") == b"packed"


def test_a_cut_download_goes_on_from_where_it_was_with_a_renewed_url(tmp_path, serve):
    def answer(request):
        if request.path == "/new":
            return (206, b"def") if request.headers["Range"] == "bytes=3-" else (200, b"whole!")
        if not request.headers["Range"]:
            return 200, b"abc", 6
        renewed = Pull((Source("blob", f"{url}/new", 6),), (Source("manifest", f"{url}/new", 6),))
        FolderStore(tmp_path / "bucket").put("x.json", encode(renewed))
        return 403, b""

    url = serve(answer)
    store = pull(tmp_path, f"{url}/old")
    assert [store.get(key) for key in ("blob", "manifest", "x.done")] == [b"abcdef", b"whole!", b""]


@pytest.mark.parametrize(
    ("response", "answer"),
    [
        ((404, b""), b"blob is missing from its source"),
        ((200, b"abc"), b"blob has 3 bytes at its source, not 6"),
    ],
)
def test_an_object_that_the_source_lacks_is_named(tmp_path, serve, response, answer):
    store = pull(tmp_path, serve(lambda _: response))
    assert store.get("x.done") == answer
    assert (store.size("blob"), store.size("manifest")) == (None, None)


@pytest.mark.parametrize("query", ["/?signature=hush", "/a b?signature=hush"])
def test_a_lasting_failure_does_not_give_the_url_away(tmp_path, serve, query):
    with pytest.raises(PullFailed, match="blob could not be fetched") as caught:
        pull(tmp_path, serve(lambda _: (500, b"")) + query, patience=0)
    assert "hush" not in str(caught.value)


def test_inputs_are_read_only_files_under_their_names(machine):
    one = machine()
    one.store.put("job/in/data/a/b.txt", b"hello\n")
    command = 'cd "$SKYNOMAD_INPUT_DIR"; cat data/a/b.txt; stat -c %a data/a/b.txt; ls'
    inputs = {"data": "job/in/data/", "empty": "job/in/empty/"}
    one.run(Program(("bash", "-c", command), inputs=inputs)).end()
    assert one.log == "hello\n444\ndata\nempty\n"


def test_an_input_cannot_leave_its_directory(machine):
    status = machine().run(Program(("true",), inputs={"../code": "job/in/"})).end()
    assert status.stage is Stage.FAILED
    assert "not a path inside its directory" in status.detail


def test_secrets_reach_the_job_and_never_its_log(machine):
    one = machine()
    secrets = {"TOKEN": "hunter2", "KEY": "line one\nline two\n"}
    one.store.put(one.mailbox.secrets, json.dumps(secrets).encode())
    setup = ("bash", "-c", 'echo "${#TOKEN} is $TOKEN"')
    program = Program(("bash", "-c", 'printf "$KEY"; exit 3'), setup, secrets=tuple(secrets))
    status = one.run(program).end()
    assert one.log == "7 is ***\n***\n***\n"
    assert status.last_lines == ("7 is ***", "***", "***")
    files = [path for path in one.home.rglob("*") if path.is_file()]
    assert not any(b"hunter2" in path.read_bytes() for path in files)
