"""A mail server on loopback that keeps what it is sent, and refuses some addresses."""

import threading
from contextlib import contextmanager
from email import message_from_bytes, policy
from socketserver import StreamRequestHandler, ThreadingTCPServer
from types import SimpleNamespace


@contextmanager
def mail_server(refused):
    """`taken` holds a recipient and a subject for each mail that it has accepted."""
    mail = SimpleNamespace(refused=set(refused), refusals=0, taken=[], address="")

    class Handler(StreamRequestHandler):
        def handle(self):
            recipients = []
            self.wfile.write(b"220 ready\r\n")
            for line in self.rfile:
                verb, answer = line[:4].upper(), b"250 ok"
                if verb == b"MAIL":
                    recipients = []
                elif (
                    verb == b"RCPT" and (address := line.decode().split("<")[1].split(">")[0]) in mail.refused
                ):
                    mail.refusals, answer = mail.refusals + 1, b"550 no such user"
                elif verb == b"RCPT":
                    recipients.append(address)
                elif verb == b"DATA":
                    self.wfile.write(b"354 go on\r\n")
                    text = b"".join(iter(self.rfile.readline, b".\r\n"))
                    subject = message_from_bytes(text, policy=policy.default)["Subject"]
                    mail.taken += [(recipient, subject) for recipient in recipients]
                self.wfile.write(answer + b"\r\n")

    with ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        mail.address = f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield mail
        finally:
            server.shutdown()
