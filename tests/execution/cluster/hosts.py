"""Single-node Slurm and Grid Engine for tests.

Each runs on a host of its own: namespaces whose only network is loopback, and whose processes all end with them.
"""

import contextlib
import os
import shlex
import subprocess
import time

import pytest

NAME = "node1"

_BOOT = f"""
set -e
hostname {NAME}
ip link set lo up
# With no address but 127.0.0.1, glibc takes IPv4 to be absent and resolves no name for Slurm.
ip address add 127.0.0.2/8 dev lo
echo '127.0.0.1 {NAME} localhost' > hosts
mount --bind hosts /etc/hosts
echo up
read -r _
"""

_SLURM = """
ClusterName=test
SlurmctldHost={name}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={name} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192
PartitionName=short Nodes={name} Default=YES MaxTime=1-0 State=UP
"""

_START_SLURM = """
mkdir state spool
mungekey --create --keyfile munge.key
munged --force --key-file "$PWD/munge.key" --socket "$PWD/munge.socket" --pid-file "$PWD/munge.pid" \
    --log-file "$PWD/munge.log" --seed-file "$PWD/munge.seed"
slurmctld
slurmd
"""

# Debian fixes Grid Engine's folders, so the host gets empty ones in their place.
_START_SGE = f"""
mount -t tmpfs none /var/spool/gridengine
mount -t tmpfs none /run
mkdir -p /var/spool/gridengine/{{spooldb,qmaster,execd}} /run/gridengine
cp -rL /var/lib/gridengine/default/common common
mount --bind common /var/lib/gridengine/default/common
echo {NAME} > common/act_qmaster
chown -R sgeadmin /var/spool/gridengine /run/gridengine common
setpriv --reuid sgeadmin /usr/share/gridengine/scripts/init_cluster /var/lib/gridengine default \
    /var/spool/gridengine/spooldb sgeadmin
/usr/lib/gridengine/sge_qmaster
for _ in $(seq 60); do qconf -as {NAME} && break; sleep 0.5; done
qconf -sconf | sed -E 's/^(min_[ug]id) .*/\\1 0/; s/^(load_report_time) .*/\\1 00:00:02/' > global
qconf -Mconf global
qconf -ssconf | sed -E 's/^(schedule_interval) .*/\\1 0:0:1/' > scheduler
qconf -Msconf scheduler
qconf -sq | sed -E 's/^(qname) .*/\\1 short/; s/^(hostlist) .*/\\1 {NAME}/; s/^(slots) .*/\\1 2/
    s/^(load_thresholds|pe_list) .*/\\1 NONE/' > queue
qconf -Aq queue
/usr/lib/gridengine/sge_execd
"""


def wait_for(condition, what, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


class Host:
    def __init__(self, pid, folder, variables):
        self.folder = folder
        self.variables = variables
        spaces = {"net": "net", "mount": "mnt", "uts": "uts", "pid": "pid_for_children"}
        self._enter = ["nsenter", *(f"--{flag}=/proc/{pid}/ns/{name}" for flag, name in spaces.items())]

    def start(self, *command, **options):
        words = [*self._enter, "env", f"--chdir={self.folder}", *map(str, command)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} | options
        return subprocess.Popen(words, env=os.environ | self.variables, stdin=subprocess.DEVNULL, text=True, **options)

    def run(self, *command, status=0):
        process = self.start(*command)
        printed = process.communicate(timeout=240)[0]
        assert process.returncode == status, f"{shlex.join(map(str, command))} gave {process.returncode}:\n{printed}"
        return printed

    def start_daemons(self, script):
        # To a file, as a daemon may keep a pipe open.
        with (self.folder / "start.log").open("w") as log:
            status = self.start("bash", "-ec", script, stdout=log).wait(120)
        assert status == 0, (self.folder / "start.log").read_text()


@contextlib.contextmanager
def private_host(folder, tool, **variables):
    command = [tool("unshare"), "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
    tool("ip")
    if subprocess.run([*command, "true"], capture_output=True).returncode:
        pytest.skip("making namespaces needs root")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    # Leaving the block closes the first process's input, and the kernel ends all others with it.
    with subprocess.Popen([*command, "bash", "-c", _BOOT], cwd=folder, text=True, **pipes) as first:
        assert first.stdout.readline() == "up\n"
        yield Host(first.pid, folder, variables)


@contextlib.contextmanager
def slurm_host(folder, tool):
    for name in ("munged", "slurmctld", "slurmd", "sbatch"):
        tool(name)
    (folder / "slurm.conf").write_text(_SLURM.format(name=NAME, folder=folder))
    with private_host(folder, tool, SLURM_CONF=str(folder / "slurm.conf")) as host:
        host.start_daemons(_START_SLURM)
        wait_for(lambda: host.run("sinfo", "--noheader", "--format=%T").strip() == "idle", "Slurm's node")
        yield host


@contextlib.contextmanager
def sge_host(folder, tool):
    for name in ("/usr/lib/gridengine/sge_qmaster", "/usr/lib/gridengine/sge_execd", "qsub"):
        tool(name)
    with private_host(folder, tool, SGE_ROOT="/var/lib/gridengine", SGE_CELL="default") as host:
        host.start_daemons(_START_SGE)
        wait_for(lambda: "-NA-" not in host.run("qstat", "-f"), "Grid Engine's node")
        yield host
