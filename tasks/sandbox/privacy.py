"""Which paths the isolated level hides from generated code, and which under them Python still needs."""

import contextlib
import os
import sys

# Each names a file or folder with a token in it, which may lie outside the home folder.
_VARIABLES = (
    *("HOME", "HF_HOME", "HF_TOKEN_PATH", "HF_STORED_TOKENS_PATH", "NETRC", "XDG_CONFIG_HOME", "XDG_RUNTIME_DIR"),
    *("AWS_SHARED_CREDENTIALS_FILE", "AWS_WEB_IDENTITY_TOKEN_FILE", "GOOGLE_APPLICATION_CREDENTIALS", "KUBECONFIG"),
)
# Service accounts have one of these for a home.
_SYSTEM = (
    "/",
    "/bin",
    "/dev",
    "/dev/null",
    "/dev/shm",
    "/etc",
    "/lib",
    "/proc",
    "/sbin",
    "/usr",
    "/usr/bin",
    "/usr/sbin",
)


def private_paths() -> list[str]:
    """Called in the harness's process, which has the user's environment."""
    paths = [os.environ.get(name, "") for name in _VARIABLES]
    if cache := os.environ.get("XDG_CACHE_HOME"):
        paths.append(os.path.join(cache, "huggingface"))
    if sys.platform != "win32":
        import pwd

        with contextlib.suppress(KeyError):  # A container's user may have no entry.
            paths.append(pwd.getpwuid(os.getuid()).pw_dir)
    # Either may be a link to a file elsewhere.
    paths += [
        os.path.join(os.environ.get("HF_HOME") or "~/.cache/huggingface", name) for name in ("token", "stored_tokens")
    ]
    paths += [".env", "/run/secrets"]
    real = {os.path.realpath(os.path.expandvars(os.path.expanduser(path))) for path in paths if path}
    return sorted(path for path in real if path not in _SYSTEM and os.path.exists(path))


def needed_paths() -> list[str]:
    """Where this interpreter finds itself and its libraries, both as it names them and with links followed."""
    prefixes = (sys.prefix, sys.base_prefix, sys.exec_prefix, sys.base_exec_prefix)
    paths = [os.path.join(prefix, name) for prefix in prefixes for name in ("bin", "lib", "lib64", "pyvenv.cfg")]
    paths += [*sys.path, *os.environ.get("LD_LIBRARY_PATH", "").split(":")]
    found = [path for path in paths if os.path.isabs(path) and os.path.exists(path)]
    return sorted({spelling(path) for path in found for spelling in (os.path.normpath, os.path.realpath)})
