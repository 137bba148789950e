"""A mirror on loopback that answers every request with one file: ``python mirror.py FILE``. It prints its port."""

import http.server
import sys


class Handler(http.server.SimpleHTTPRequestHandler):
    def translate_path(self, _):
        return sys.argv[1]

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
