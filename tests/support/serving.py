"""A JSON server on a free loopback port."""

import contextlib
import http.server
import json
import threading
import urllib.parse


class _Listener(http.server.ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, request, client_address):
        """Clients are killed on purpose."""


class JsonServer:
    """`answer(route, body, handler)` returns (status, JSON[, headers]), or None to hang up."""

    def __init__(self, port=0):
        outer = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                url = urllib.parse.urlsplit(self.path)
                length = int(self.headers.get("Content-Length", 0))
                if len(raw := self.rfile.read(length)) < length:
                    return
                query = {k: int(v) for k, v in urllib.parse.parse_qsl(url.query) if v.isdigit()}
                if answer := outer.answer(url.path, json.loads(raw) if raw else query, self):
                    self.reply(*answer)

            do_GET = do_POST

            def reply(self, status, data, headers=(), cut=0):
                content = json.dumps(data).encode()
                self.send_response(status)
                for name, value in {"Content-Length": len(content), **dict(headers)}.items():
                    self.send_header(name, str(value))
                self.send_header("Content-Type", "application/json")
                self.end_headers()
                with contextlib.suppress(OSError):
                    self.wfile.write(content[: len(content) - cut])

            def log_message(self, *args):
                pass

        self.lock = threading.Lock()
        self._listener = _Listener(("127.0.0.1", port), Handler)
        self.port = self._listener.server_port
        self.url = f"http://127.0.0.1:{self.port}"

    def use_tls(self, context):
        self._listener.socket = context.wrap_socket(self._listener.socket, server_side=True)
        self.url = self.url.replace("http:", "https:")

    def __enter__(self):
        threading.Thread(target=self._listener.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *error):
        self._listener.shutdown()
        self._listener.server_close()
