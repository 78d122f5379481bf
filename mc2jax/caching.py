"""The settings of a whole process: all cores, and compiled programs kept between runs.

Nothing here imports JAX, which reads some of these settings as it loads.
"""

import contextlib
import importlib
import os
import re
import sys
import warnings
from pathlib import Path

import platformdirs

from mc2jax.errors import require_positive

# The names of our own files and of JAX's. No other file is ever removed.
_OURS = re.compile(r".*-[0-9a-f]{40}\.program(\..*\.partial)?")
_OURS_OR_JAXS = re.compile(rf"{_OURS.pattern}|.*-[0-9a-f]{{64}}-(cache|atime)")
_JAXS_PROGRAM = re.compile(r".*-[0-9a-f]{64}-cache")
_CHECKED = "mc2jax-checked.txt"
_BYTES_CHECKED_AT_ONCE = 2**25
_ZSTD_MARK = b"\x28\xb5\x2f\xfd"
_folder: Path | None = None


def configure(
    *, cache: str | os.PathLike[str] | bool = True, cache_megabytes: float = 500
) -> Path | None:
    """Use every core, and keep compiled programs on disk, as the command does.

    Call it once, before JAX computes anything. It changes JAX's settings for the whole process,
    except those that you have set yourself: `JAX_NUM_CPU_DEVICES` to the number of cores,
    `JAX_COMPILATION_CACHE_DIR`, `JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS` to 0, and
    `OPENBLAS_NUM_THREADS` to 1, which counts only if NumPy has not loaded yet.

    Args:
        cache: The folder for compiled programs. True is JAX's own cache folder if you have set
            one, and otherwise your user's. False keeps nothing. The folder is safe to delete. It
            holds machine code, so nobody else should be able to write to it.
        cache_megabytes: The programs used longest ago are removed now, down to this size. In a
            folder that you set through JAX, only mc2jax's own files count.

    Returns:
        The cache's folder, or None if there is none or it cannot be written.

    Raises:
        InputError: `cache_megabytes` is not positive.

    Example:
        >>> import subprocess, sys
        >>> script = "import mc2jax; print(mc2jax.configure(cache=False))"
        >>> subprocess.check_output([sys.executable, "-c", script], text=True).strip()
        'None'
    """
    global _folder
    require_positive("cache_megabytes", cache_megabytes)
    # BLAS threads spin while idle, on the cores that the chains need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        _default("jax_num_cpu_devices", usable_cores(), unset=-1)
    except RuntimeError:
        message = "JAX has already started, so it keeps its devices; call configure earlier"
        warnings.warn(message, stacklevel=2)
    jaxs_own = _current("jax_compilation_cache_dir")
    is_jaxs_own = cache is True and bool(jaxs_own) and "://" not in jaxs_own
    if cache is True:
        is_on = _current("jax_enable_compilation_cache").lower() not in ("0", "false")
        cache = is_on and (jaxs_own if is_jaxs_own else platformdirs.user_cache_dir("mc2jax"))
    _folder = None if cache is False else _writable(Path(cache))
    if _folder is not None:
        _trim(_folder, _OURS if is_jaxs_own else _OURS_OR_JAXS, 1e6 * cache_megabytes)
        _remove_damaged(_folder)
        _default("jax_compilation_cache_dir", str(_folder), unset=None)
        _default("jax_persistent_cache_min_compile_time_secs", 0, unset=1)
    return _folder


def program_folder() -> Path | None:
    """Where `configure` said that programs are kept."""
    return _folder


def imported_sources() -> list[Path]:
    """The package's source files, or none if any has changed since the package was imported.

    Modules load on first use, so after such a change no files describe the code that is running.
    """
    return list(_AT_IMPORT) if _source_stamps() == _AT_IMPORT else []


def _source_stamps() -> dict[Path, tuple[int, int, int]]:
    try:
        found = {path: path.stat() for path in sorted(Path(__file__).parent.rglob("*.py"))}
    except OSError:
        return {}
    return {path: (one.st_size, one.st_mtime_ns, one.st_ctime_ns) for path, one in found.items()}


_AT_IMPORT = _source_stamps()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _current(setting: str) -> str:
    """A setting of JAX's as text, which is empty if it has no value."""
    if "jax" not in sys.modules:
        return os.environ.get(setting.upper(), "")
    value = sys.modules["jax"].config.values[setting]
    return "" if value is None else str(value)


def _default(setting: str, value: object, *, unset: object) -> None:
    """Give a setting of JAX's a value, unless the user has."""
    if setting.upper() in os.environ:
        return
    if "jax" not in sys.modules:
        os.environ[setting.upper()] = str(value)
    elif sys.modules["jax"].config.values[setting] == unset:
        sys.modules["jax"].config.update(setting, value)


def _writable(folder: Path) -> Path | None:
    folder = folder.expanduser().absolute()
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if folder.is_dir() and os.access(folder, os.W_OK) else None


def _trim(folder: Path, names: re.Pattern[str], most_bytes: float) -> None:
    """Remove files with such names, from the longest unused on."""
    # Another process may be trimming too.
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        programs = {entry.path: entry.stat() for entry in listing if names.fullmatch(entry.name)}
        excess = sum(status.st_size for status in programs.values()) - most_bytes
        last_use = {path: max(one.st_atime, one.st_mtime) for path, one in programs.items()}
        for path in sorted(programs, key=last_use.__getitem__):
            if excess <= 0:
                return
            excess -= programs[path].st_size
            Path(path).unlink(missing_ok=True)


def _remove_damaged(folder: Path) -> None:
    """JAX writes its programs in place, and never replaces one that a full disk or a kill cut off.

    A list of those found whole keeps the work to the new ones, of which the newest go first.
    """
    checked, whole, room = set[bytes](), set[bytes](), _BYTES_CHECKED_AT_ONCE
    with contextlib.suppress(OSError):
        checked.update((folder / _CHECKED).read_bytes().splitlines())
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        programs = [entry for entry in listing if _JAXS_PROGRAM.fullmatch(entry.name)]
        for entry in sorted(programs, key=lambda entry: -entry.stat().st_mtime):
            path, status = Path(entry.path), entry.stat()
            stamp = os.fsencode(f"{entry.name} {status.st_size} {status.st_mtime_ns}")
            if stamp in checked:
                whole.add(stamp)
            elif room > 0:
                room -= status.st_size
                if _unpacks(path.read_bytes()):
                    whole.add(stamp)
                else:
                    path.unlink(missing_ok=True)
        if whole != checked:
            (folder / _CHECKED).write_bytes(b"\n".join(whole))


def _unpacks(packed: bytes) -> bool:
    """JAX packs a program by zstd if that is installed, and otherwise by zlib."""
    is_zstd = packed.startswith(_ZSTD_MARK)
    for name in ("compression.zstd", "zstandard") if is_zstd else ("zlib",):
        try:
            library = importlib.import_module(name)
        except ImportError:
            continue
        with contextlib.suppress(library.ZstdError if is_zstd else library.error):
            return bool(library.decompress(packed))
        return False
    return True  # another installation's, which this one cannot judge
