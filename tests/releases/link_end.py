"""One end of a link, on one build's library: link_end.py LIBRARY DIR SOCKET_FD dial|accept

Answers JSON requests, one a line, until its input ends. Each library needs a process of its own,
since both export the same names.
"""

import contextlib
import ctypes
import json
import socket
import sys
import threading
from ctypes import byref, c_char_p, c_size_t, c_uint64

CHUNK_BYTES = 4096


def main() -> None:
    path, directory, descriptor, role = sys.argv[1:]
    bayou = ctypes.CDLL(path)
    bayou.bayou_last_error.restype = c_char_p
    stream = socket.socket(fileno=int(descriptor))
    node, link = c_uint64(), c_uint64()

    def check(status: int) -> None:
        if status != 0:
            sys.exit(bayou.bayou_last_error().decode())

    def send() -> None:
        buffer, length = ctypes.create_string_buffer(CHUNK_BYTES), c_size_t()
        with contextlib.suppress(ConnectionError):
            while (
                bayou.bayou_link_transmit(link, buffer, c_size_t(CHUNK_BYTES), byref(length)) == 0
                and length.value
            ):
                stream.sendall(buffer.raw[: length.value])

    def receive() -> None:
        with contextlib.suppress(ConnectionError):
            while data := stream.recv(CHUNK_BYTES):
                if bayou.bayou_link_receive(link, data, c_size_t(len(data))) != 0:
                    break

    check(bayou.bayou_open(json.dumps({"dir": directory}).encode(), None, byref(node)))
    check(bayou.bayou_link_open(node, json.dumps({"dialer": role == "dial"}).encode(), byref(link)))
    pumps = [threading.Thread(target=pump, daemon=True) for pump in (send, receive)]
    for pump in pumps:
        pump.start()

    for request in sys.stdin.buffer:
        reply = c_char_p()
        check(bayou.bayou_call(node, request, byref(reply)))
        print(json.dumps(json.loads(reply.value)["results"]), flush=True)
        bayou.bayou_free(reply)

    check(bayou.bayou_link_close(link))
    stream.shutdown(socket.SHUT_RDWR)
    for pump in pumps:
        pump.join()
    check(bayou.bayou_close(node))


if __name__ == "__main__":
    main()
