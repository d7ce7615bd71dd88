"""A webhook on loopback that keeps what it is sent."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "s3cr3t-t0ken"


class Webhook:
    """Set `status` to refuse everything, or `refuses` to a test of a message."""

    def __init__(self):
        self.status = 200
        self.refuses = lambda message: False
        self.attempts = 0
        # Seconds between taking a message and answering, and the headers of the answer.
        self.delay = 0
        self.headers = {}
        self.paths = []
        self.taken = []
        self.address = ""

    @property
    def url(self):
        return f"http://{self.address}/{SECRET}"


@contextmanager
def webhook(port=0):
    hook = Webhook()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = 400 if hook.refuses(message) else hook.status
            hook.attempts += 1
            if status == 200:
                hook.taken.append(message)
            hook.paths.append(self.path)
            time.sleep(hook.delay)
            self.send_response(status)
            for name, value in hook.headers.items():
                self.send_header(name, value)
            self.send_header("Content-Length", "2")
            self.end_headers()
            self.wfile.write(b"ok")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        hook.address = f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield hook
        finally:
            server.shutdown()
