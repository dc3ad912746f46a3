"""A SASL PLAIN login in front of a mock broker, which has none of its own."""

import contextlib
import socket
import socketserver
import struct
import threading

from confluent_kafka import KafkaError

HANDSHAKE, VERSIONS, AUTHENTICATE = 17, 18, 36


def _receive(connection):
    head = connection.recv(4, socket.MSG_WAITALL)
    if len(head) < 4:
        raise ConnectionError
    return connection.recv(struct.unpack(">i", head)[0], socket.MSG_WAITALL)


def _send(connection, data):
    connection.sendall(struct.pack(">i", len(data)) + data)


def _text(text):
    return struct.pack(">h", len(text)) + text


def _with_sasl(answer):
    """An ApiVersions answer of version 0, with the two requests of a login added."""
    (count,) = struct.unpack_from(">i", answer, 6)
    more = struct.pack(">6h", HANDSHAKE, 0, 1, AUTHENTICATE, 0, 0)
    return answer[:6] + struct.pack(">i", count + 2) + answer[10:] + more


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        self.server.connections.append(self.request)
        self.is_logged_in = False
        with socket.create_connection(self.server.broker) as broker, contextlib.suppress(OSError):
            while answer := self.answer(_receive(self.request), broker):
                _send(self.request, answer)

    def answer(self, request, broker):
        api, version = struct.unpack_from(">hh", request)
        number = request[4:8]
        if api == HANDSHAKE:
            return number + struct.pack(">hi", 0, 1) + _text(b"PLAIN")
        if api == AUTHENTICATE:
            self.is_logged_in = request.endswith(b"\0" + self.server.password.encode())
            error = 0 if self.is_logged_in else KafkaError.SASL_AUTHENTICATION_FAILED
            words = _text(b"Invalid username or password")
            return number + struct.pack(">h", error) + words + bytes(4)
        if api == VERSIONS and version > 0:  # the client then asks again, in the simplest form
            return number + struct.pack(">hi3h", KafkaError.UNSUPPORTED_VERSION, 1, VERSIONS, 0, 0)
        if api != VERSIONS and not self.is_logged_in:
            return None
        _send(broker, request)
        return _with_sasl(_receive(broker)) if api == VERSIONS else _receive(broker)


class LoginProxy(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, cluster, password):
        super().__init__(("127.0.0.1", 0), _Connection)
        host, port = cluster.address.split(":")
        self.broker = host, int(port)
        self.password = password
        self.connections = []
        self.address = "{}:{}".format(*self.server_address)
        cluster.call("broker_set_host_port", 1, *self.server_address)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def change_password(self, password):
        self.password = password
        while self.connections:
            with contextlib.suppress(OSError):
                self.connections.pop().shutdown(socket.SHUT_RDWR)

    def close(self):
        self.shutdown()
        self.server_close()
