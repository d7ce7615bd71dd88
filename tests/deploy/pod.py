"""Runs a rendered pod's container as a local process.

Two things differ from a cluster: the mount paths lie under a directory of the test's, and the worker
listens on loopback instead of on every address.
"""

import os
import subprocess
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

from tests.support.helm import of_kind


class Pod:
    def __init__(self, manifests, root, secrets):
        """`secrets` maps the name and key of each existing Secret to its value."""
        (workload,) = of_kind(manifests, "Deployment", "StatefulSet")
        self.spec = workload["spec"]["template"]["spec"]
        (self.container,) = self.spec["containers"]
        self.root = root
        self._secrets = secrets
        self._mounts = {mount["name"]: mount["mountPath"] for mount in self.container["volumeMounts"]}
        self.target = f"127.0.0.1:{self.container['ports'][0]['containerPort']}"
        self._mount(manifests)

    def __enter__(self):
        command = [*self.container["command"], *map(self._rebased, self.container["args"])]
        environment = self.environment()
        assert environment["INDEP_HOST"] == "0.0.0.0"
        environment |= {
            "INDEP_HOST": "127.0.0.1",
            "PATH": str(Path(sys.executable).parent),
            "HOME": str(self.root),
            "OPENBLAS_NUM_THREADS": "1",
        }
        with open(self.root.with_suffix(".log"), "wb") as log:
            self.process = subprocess.Popen(command, env=environment, cwd=self.root, stdout=log, stderr=log)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        print(self.root.with_suffix(".log").read_text())

    def environment(self):
        return {variable["name"]: self._value(variable) for variable in self.container["env"]}

    def get(self, path):
        with urlopen(f"http://{self.target}{path}", timeout=30) as response:
            return response.read()

    def passes(self, probe):
        assert self.process.poll() is None, "the worker has exited"
        request = self.container[probe]["httpGet"]
        assert request["port"] == self.container["ports"][0]["name"]
        try:
            self.get(request["path"])
        except HTTPError as error:
            error.close()
            return False
        except OSError:
            return False
        return True

    def files_outside_mounts(self):
        """What a read-only root would have refused, as far as the home and working directories go."""
        mounts = tuple(self._rebased(path) + os.sep for path in self._mounts.values())
        return [path for path in self.root.rglob("*") if path.is_file() and not str(path).startswith(mounts)]

    def _mount(self, manifests):
        directories = {name: Path(self._rebased(path)) for name, path in self._mounts.items()}
        for directory in directories.values():
            directory.mkdir(parents=True)
        config_maps = {m["metadata"]["name"]: m["data"] for m in of_kind(manifests, "ConfigMap")}
        for volume in self.spec["volumes"]:
            files = {}
            if "configMap" in volume:
                files = config_maps[volume["configMap"]["name"]]
                if items := volume["configMap"].get("items"):
                    files = {item["path"]: files[item["key"]] for item in items}
            for source in volume.get("projected", {}).get("sources", ()):
                secret = source["secret"]
                files |= {
                    item["path"]: self._secrets[secret["name"], item["key"]] for item in secret["items"]
                }
            for name, text in files.items():
                text = text.replace(self._mounts["state"], str(directories["state"]))
                path = directories[volume["name"]] / name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text)

    def _value(self, variable):
        if "value" in variable:
            return self._rebased(variable["value"])
        reference = variable["valueFrom"]["secretKeyRef"]
        return self._secrets[reference["name"], reference["key"]]

    def _rebased(self, text):
        return f"{self.root}{text}" if text.startswith(tuple(self._mounts.values())) else text
