"""A lab's machine for the image: Slurm, Podman and Apptainer, no network, and a user whose home is read-only."""

import os
import re
import shutil
from pathlib import Path

from tests.test_docs import BLOCK, PAGES

USER, UID = "student", 4242

# Podman stands in for Docker's daemon, so it runs as root. Its defaults ask for a bridge, systemd and higher limits.
_PODMAN = """
[containers]
netns = "none"
default_ulimits = ["nofile=1024:1024", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
tmp_dir = "{folder}/podman"
"""
_AS_DOCKER = f'docker() {{ podman "$@"; }}; id() {{ echo {UID}; }}\n'


class Lab:
    """``folder/data`` and ``folder/scratch`` stand for the manual's /data and /scratch."""

    def __init__(self, host, image):
        self.host, self.image, self.folder = host, image, host.folder
        self.data, self.scratch, self.home = (self.new_folder(name) for name in ("data", "scratch", "home"))
        (self.folder / "containers.conf").write_text(_PODMAN.format(folder=self.folder))
        for name, line in (("passwd", f"x:{UID}:{UID}::{self.home}:/bin/bash"), ("group", f"x:{UID}:")):
            (self.folder / name).write_text(f"{Path('/etc', name).read_text()}{USER}:{line}\n")
            host.run("mount", "--bind", self.folder / name, f"/etc/{name}")
        # Apptainer hands the home folder and the variables to the image, whose Python must heed neither.
        self.libraries = self.home / ".local/lib/python3.11/site-packages"
        self.libraries.mkdir(parents=True)
        for name in ("numpy", "usercustomize"):
            (self.libraries / f"{name}.py").write_text("raise SystemExit('a library was taken from the host')")
        host.run("mount", "--bind", "--read-only", self.home, self.home)

    def new_folder(self, name):
        (self.folder / name).mkdir()
        shutil.chown(self.folder / name, UID, UID)
        return self.folder / name

    def documented(self, *phrases):
        """The one block of commands in the manual that holds all of these."""
        blocks = [block for page in PAGES for language, _, block in BLOCK.findall(page.read_text()) if language == "sh"]
        found = {block for block in blocks if all(phrase in block for phrase in phrases)}
        assert len(found) == 1, f"{len(found)} blocks of the manual hold {phrases}"
        return re.sub(r"(?<=[ ,])(?=/(data|scratch)\b)", str(self.folder), found.pop())

    def docker(self, script, status=0):
        """Run a script in the scratch folder, where ``docker`` is Podman and ``id`` names the user."""
        settings = [
            f"CONTAINERS_STORAGE_CONF={self.image}/storage.conf",
            f"CONTAINERS_CONF={self.folder}/containers.conf",
        ]
        return self.host.run("env", "-C", self.scratch, *settings, "bash", "-ec", _AS_DOCKER + script, status=status)

    def as_user(self, script, folder, **variables):
        """The words that run a script in a folder as the user, with none of this process's variables."""
        variables |= self.host.variables | {
            "HOME": self.home,
            "PATH": os.pathsep.join([str(self.image / "apptainer/bin"), "/usr/bin", "/bin"]),
            "LANG": "en_US.UTF-8",  # a locale that the image lacks
            "PYTHONPATH": self.libraries,
            "PYTHONHOME": self.home,
        }
        user = ["setpriv", f"--reuid={UID}", f"--regid={UID}", "--clear-groups"]
        settings = [f"{name}={value}" for name, value in variables.items()]
        return [*user, "env", "--ignore-environment", "-C", folder, *settings, "bash", "-ec", script]
