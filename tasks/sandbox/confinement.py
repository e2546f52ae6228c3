"""What keeps model-written code off the network and the user's files, at each level of the sandbox."""

import contextlib
import ctypes
import errno
import os
import re
import signal
import struct
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from .privacy import needed_paths

DISK = 64 << 20

_NAMESPACES = 0x10000000 | 0x20000 | 0x40000000 | 0x20000000 | 0x8000000  # User, mount, network, process, IPC.
_READ_ONLY, _NO_SUID, _NO_DEVICES, _NO_EXEC, _REMOUNT, _BIND, _RECURSIVE, _PRIVATE = (
    1 << bit for bit in (0, 1, 2, 3, 5, 12, 14, 18)
)
_PARENT_DEATH_SIGNAL, _SECCOMP, _SUBREAPER, _NO_NEW_PRIVILEGES = 1, 22, 36, 38
_DEVICES = ("/dev/null", "/dev/zero", "/dev/random", "/dev/urandom")
_SOCKET_CALLS = {"x86_64": (0xC000003E, 41), "aarch64": (0xC00000B7, 198)}  # The ABI's id, and socket's number.
_IO_URING_SETUP = 425

# Audit events, with the positions of the arguments that name what they change.
_CHANGES = dict.fromkeys(("os.rename", "os.link", "os.symlink"), (0, 1)) | dict.fromkeys(
    ("os.remove", "os.rmdir", "os.mkdir", "os.chmod", "os.chown", "os.truncate", "os.utime", "shutil.rmtree"), (0,)
)
_REFUSED = {
    *("socket.connect", "socket.bind", "socket.sendto", "socket.sendmsg", "socket.getaddrinfo", "socket.gethostbyname"),
    *("os.kill", "os.killpg", "os.system", "os.exec", "os.posix_spawn", "os.forkpty", "subprocess.Popen"),
}
_LIBC = ctypes.CDLL(None, use_errno=True)


def _call(name: str, *arguments: Any) -> None:
    if getattr(_LIBC, name)(*(ctypes.c_ulong(item) if isinstance(item, int) else item for item in arguments)):
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


def _mount(source: str, target: str, kind: str, flags: int, options: str = "") -> None:
    _call("mount", os.fsencode(source), os.fsencode(target), kind.encode(), flags, options.encode())


def enter_namespaces(private: Sequence[str]) -> str:
    """Go on as the first process of new namespaces, with no network, nothing `private` and every mount read-only.

    Returns the path at which each child's folder is to be mounted.
    """
    user, group = os.getuid(), os.getgid()
    _call("unshare", _NAMESPACES)
    for name, text in (("setgroups", "deny"), ("uid_map", f"{user} {user} 1"), ("gid_map", f"{group} {group} 1")):
        with open(f"/proc/self/{name}", "w") as file:
            file.write(text)
    if first := os.fork():
        os._exit(abs(os.waitstatus_to_exitcode(os.waitpid(first, 0)[1])))
    _call("prctl", _PARENT_DEATH_SIGNAL, signal.SIGKILL, 0, 0, 0)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # The first process gets only the signals that it handles.
    _mount("", "/", "", _RECURSIVE | _PRIVATE)
    _mount("proc", "/proc", "proc", _NO_SUID | _NO_DEVICES | _NO_EXEC)
    for device in _DEVICES:
        _mount(device, device, "", _BIND)
    _hide(private)
    for path, options in _mounts().items():
        flags = _REMOUNT | _BIND | _READ_ONLY | _NO_SUID | (_NO_EXEC if "noexec" in options else 0)
        try:
            _mount("", path, "", flags | (0 if path in _DEVICES else _NO_DEVICES))
        except OSError as error:
            # What is hidden from us, or under another mount, is out of the child's reach too.
            if error.errno not in (errno.ENOENT, errno.EACCES, errno.EINVAL) or path == "/":
                raise
    return "/dev/shm"  # It holds no library that the code may need, and multiprocessing keeps its locks there.


def _hide(private: Sequence[str]) -> None:
    """Cover the paths, and put back what Python needs from under them, as when it is installed in the home folder."""
    needed = {path: os.open(path, os.O_PATH) for path in needed_paths() if os.path.realpath(path) not in private}
    secrets = {path: os.stat(path) for path in private if os.path.exists(path)}
    _cover(secrets)
    for path, descriptor in needed.items():
        source, target = f"/proc/self/fd/{descriptor}", os.path.realpath(path)
        if not os.path.exists(target):
            os.makedirs(target if os.path.isdir(source) else os.path.dirname(target), exist_ok=True)
            if not os.path.isdir(source):
                os.close(os.open(target, os.O_CREAT))
            _mount(source, target, "", _BIND | _RECURSIVE)
        os.close(descriptor)
    _cover(secrets)  # What was put back may hold one of them.


def _cover(secrets: dict[str, os.stat_result]) -> None:
    for path, status in secrets.items():
        if os.path.exists(path) and os.path.samestat(os.stat(path), status):
            if os.path.isdir(path):
                _mount("tmpfs", path, "tmpfs", _NO_SUID | _NO_DEVICES, "size=1m")
            else:
                _mount(os.devnull, path, "", _BIND)


def _mounts() -> dict[str, list[str]]:
    with open("/proc/self/mountinfo", errors="surrogateescape") as file:
        rows = [line.split(" ") for line in file]
    return {re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), row[4]): row[5].split(",") for row in rows}


@contextlib.contextmanager
def memory_folder(path: str) -> Iterator[str]:
    """An empty folder of bounded size that only this namespace sees."""
    _mount("tmpfs", path, "tmpfs", _NO_SUID | _NO_DEVICES, f"size={DISK},nr_inodes=10000")
    try:
        yield path
    finally:
        _call("umount2", os.fsencode(path), 2)


def drop_privileges() -> None:
    """Give up the right to undo the mounts, and to open sockets: a socket file is reachable from any namespace."""
    _call("prctl", _NO_NEW_PRIVILEGES, 1, 0, 0, 0)
    _call("capset", struct.pack("Ii", 0x20080522, 0), bytes(24))
    if known := _SOCKET_CALLS.get(os.uname().machine):
        load, if_equal, if_at_least, give = 0x20, 0x15, 0x35, 0x06
        steps = [  # Each is an operation, the steps to skip if true and if false, and an operand.
            (load, 0, 0, 4),
            (if_equal, 0, 5, known[0]),
            (load, 0, 0, 0),
            (if_at_least, 3, 0, 0x40000000),  # The x32 ABI.
            (if_equal, 2, 0, known[1]),
            (if_equal, 1, 0, _IO_URING_SETUP),
            (give, 0, 0, 0x7FFF0000),  # Allow.
            (give, 0, 0, 0x50000 | errno.EACCES),
        ]
        program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
        _call("prctl", _SECCOMP, 2, struct.pack("HP", len(steps), ctypes.addressof(program)), 0, 0)


def adopt_orphans() -> None:
    """Have a process whose parent died become our child, so that it can be found and ended."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            _call("prctl", _SUBREAPER, 1, 0, 0, 0)


def guard_against_accidents(folder: str) -> None:
    """Refuse Python's own ways to reach outside the folder. Code that means to can get around this."""
    inside = os.path.realpath(folder) + os.sep

    def refuse(*_: object) -> None:
        raise PermissionError(errno.EACCES, "not allowed in the sandbox")

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _REFUSED:
            refuse()
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC)
        for position in (0,) if writes else _CHANGES.get(event, ()):
            if not isinstance(path := arguments[position], int):
                path = os.path.realpath(os.fsdecode(path))
                if not (path + os.sep).startswith(inside) and not (writes and path == os.devnull):
                    refuse()

    for name in ("setsid", "setpgid", "setpgrp"):  # The process group is how the parent ends them all.
        setattr(os, name, refuse)
    sys.addaudithook(audit)
