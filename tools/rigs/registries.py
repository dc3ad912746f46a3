"""A stand-in for a Schema Registry on loopback, with just the lookups that a reader makes."""

import base64
import json
import re
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, answer = self.server.answer(self.path, self.headers.get("Authorization"))
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class RegistryServer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = "http://{}:{}".format(*self.server_address)
        self.schemas = []
        self.login = None
        self.outage = None
        self.requests = 0
        self.paths = []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def register(self, text, kind="AVRO", **references):
        """The schema's id, which is also its subject. References are ids, by name."""
        listed = [{"name": n, "subject": str(i), "version": 1} for n, i in references.items()]
        self.schemas.append({"schema": text, "schemaType": kind, "references": listed})
        return len(self.schemas)

    def answer(self, path, authorization):
        self.requests += 1
        self.paths.append(path)
        if self.outage:
            return self.outage, {"error_code": 50001, "message": "Error in the backend"}
        if self.login and authorization != "Basic " + base64.b64encode(self.login).decode():
            return 401, {"error_code": 401, "message": "Unauthorized"}
        if not (match := re.match(r"/(schemas/ids|schemas/guids|subjects)/([\w-]+)", path)):
            return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        number = uuid.UUID(match[2]).int if "guids" in match[1] else int(match[2])
        if not 1 <= number <= len(self.schemas):
            return 404, {"error_code": 40403, "message": "Schema not found"}
        schema = self.schemas[number - 1] | {"id": number, "subject": str(number), "version": 1}
        if schema["schemaType"] == "PROTOBUF" and "format=serialized" not in path:
            schema["schema"] = 'syntax = "proto3";'  # a registry gives source text by default
        return 200, schema

    def close(self):
        self.shutdown()
        self.server_close()
