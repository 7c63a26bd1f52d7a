"""What commit 3640b58 made; see `tests/released/make_artefacts.py`."""

import io
import json
import lzma
import tarfile
from pathlib import Path

ARCHIVE = Path(__file__).resolve().parents[1] / "released" / "artefacts.tar.xz"

with tarfile.open(fileobj=io.BytesIO(lzma.decompress(ARCHIVE.read_bytes()))) as _packed:
    _FILES = {x.name: _packed.extractfile(x).read() for x in _packed if x.isfile()}

EXPECTED = json.loads(_FILES["expected.json"])


def unpack(folder):
    paths = {Path(folder, name): content for name, content in _FILES.items()}
    for parent in {path.parent for path in paths}:
        parent.mkdir(parents=True, exist_ok=True)
    for path, content in paths.items():
        path.write_bytes(content)
