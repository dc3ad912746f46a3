"""An S3 server on loopback, and the environment that keeps Arrow from looking anywhere else."""

import os
import socket
import subprocess
import sys
import uuid

import boto3
from rigs.brokers import free_port
from rigs.waiting import wait_until


class S3:
    def __init__(self):
        self.port = free_port()
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.port}",
            "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{self.port}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(self.port)]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen(command, env=os.environ | self.environment, **quiet)
        wait_until(self._is_listening)

    def _is_listening(self):
        assert self.process.poll() is None, "the server did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self.process.terminate()
        self.process.wait()


class Bucket:
    """A new bucket, as another client than Arrow sees it. It needs `S3.environment`."""

    def __init__(self):
        self.name = f"test-{uuid.uuid4().hex[:8]}"
        self._bucket = boto3.resource("s3").create_bucket(Bucket=self.name)

    def __str__(self):
        return f"s3://{self.name}"

    def __setitem__(self, key, content):
        self._bucket.put_object(Key=key, Body=content)

    def __getitem__(self, key):
        return self._bucket.Object(key).get()["Body"].read()

    def __delitem__(self, key):
        self._bucket.Object(key).delete()

    def files(self):
        return sorted(item.key for item in self._bucket.objects.all() if item.key[-1] != "/")

    def upload(self, folder):
        for path in folder.rglob("*"):
            if path.is_file():
                self[path.as_posix()] = path.read_bytes()
