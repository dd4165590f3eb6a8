"""The version, which changes whenever the code does: batches redo older versions' outputs."""

from psatool.core.digest import PACKAGE, package_digest

_WITHOUT_GIT = "0.2.dev0"  # `fallback-version` in pyproject.toml


def _version() -> str:
    try:
        from psatool.core._built import version as built  # written by hatch-vcs
    except ImportError:
        built = _WITHOUT_GIT
    # Git names neither a plain archive, nor what a checkout has become since it was installed.
    if built == _WITHOUT_GIT or (PACKAGE.parent / "pyproject.toml").exists():
        return f"{built}{'.' if '+' in built else '+'}s{package_digest()[:8]}"
    return built


__version__ = _version()
