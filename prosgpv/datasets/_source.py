"""Finding the file that holds the Tehran and spine tables."""

import hashlib
import os
from pathlib import Path

FILE = "data.RData"
SHA256 = "5d0dd628785a4ca18b1c15e23c2e0c403db886598bd43fb0ab3d80aa575f0900"
URLS = [
    f"https://raw.githubusercontent.com/{repository}/{commit}/data/{FILE}"
    for repository, commit in (
        ("cran/ProSGPV", "f06a4b1597534fefecf551ff8a3eb4bc16a4cbaa"),
        ("zuoyi93/ProSGPV", "d07b8f77d22dd52d9dadc80ab8f6afcc6017a2c2"),
    )
]

# A wheel has the repository's data/ folder beside this file; a checkout has it at the top.
_HERE = Path(__file__).resolve().parent
BUNDLED = _HERE / "data" if (_HERE / "data").is_dir() else _HERE.parents[1] / "data"


def cache_folder() -> Path:
    """Return the user's cache folder for this package."""
    import pooch

    return Path(pooch.os_cache("prosgpv"))


def locate() -> Path:
    """Return a checked copy of the file: bundled, in ``PROSGPV_DATA``, cached or downloaded."""
    for folder in filter(None, (str(BUNDLED), os.environ.get("PROSGPV_DATA"))):
        path = Path(folder).expanduser() / FILE
        if path.is_file():
            found = hashlib.sha256(path.read_bytes()).hexdigest()
            if found != SHA256:
                raise ValueError(
                    f"{path} has the wrong checksum: SHA-256 {found}, not {SHA256}. Delete it, or "
                    f"replace it with {URLS[0]}"
                )
            return path
    return _download()


def _download() -> Path:
    import pooch

    cache, failures = cache_folder(), []
    for url in URLS:
        try:
            downloader = pooch.HTTPDownloader(timeout=30)
            return Path(pooch.retrieve(url, f"sha256:{SHA256}", FILE, cache, downloader=downloader))
        except ValueError:
            failures.append(f"  {url} (wrong checksum)")
        except OSError as error:
            failures.append(f"  {url} ({type(error).__name__})")
    tried = "\n".join(failures)
    raise OSError(
        f"{FILE} is not on this computer, and could not be downloaded from\n{tried}\n"
        f"Fetch it another way, check that its SHA-256 checksum is\n  {SHA256}\n"
        f"and put it in {cache}, or in a folder that the environment variable PROSGPV_DATA names."
    )
