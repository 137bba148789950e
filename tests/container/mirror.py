"""A mirror on loopback that answers every request with one atlas. It prints its port, and needs no library."""

import gzip
import http.server
import struct


def atlas():
    """A NIfTI image of 400 voxels in the middle of the MNI brain, each a parcel."""
    header = bytearray(352)
    struct.pack_into("<i", header, 0, 348)
    struct.pack_into("<8h", header, 40, 3, 8, 10, 5, 1, 1, 1, 1)
    struct.pack_into("<3h9f", header, 70, 4, 16, 0, 1, 12, 12, 12, 1, 1, 1, 1, 352)  # type, voxel size, offset
    struct.pack_into("<h", header, 254, 4)
    struct.pack_into("<12f", header, 280, 12, 0, 0, -43, 0, 12, 0, -71, 0, 0, 12, -9)
    header[344:347] = b"n+1"
    return gzip.compress(header + struct.pack("<400h", *range(1, 401)))


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        content = atlas()
        self.send_response_only(200)
        self.send_header("Content-Length", len(content))
        self.end_headers()
        self.wfile.write(content)


if __name__ == "__main__":
    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
