"""`archive` beside xz, where pixels are few: `python -m benchmarks archive_bytes [FILE...]`."""

import argparse
import lzma
import tempfile
from pathlib import Path
from statistics import geometric_mean

from benchmarks.markdown import print_table
from tests.support.peers.installed import CORPUS
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA
from workers.pipeline import profiles
from workers.pipeline.original.rebuilding import restore_original
from workers.pipeline.run import compress_file

LEAST_BYTES = 16 << 10
"""In a smaller file, the header of a result outweighs what is measured."""


def is_mostly_not_pixels(path: Path) -> bool:
    with Instance(path) as instance:
        pixels = instance.elements.get(PIXEL_DATA)
        return instance.size >= max(LEAST_BYTES, 2 * pixels.value.length if pixels else 0)


def measured(path: Path, folder: Path) -> tuple[str, int, int, int]:
    result, back, data = folder / "result.dcm", folder / "back.dcm", path.read_bytes()
    report = compress_file(path, result, profiles.recipe("archive", {}))
    if result.exists():
        restore_original(result, back)
        assert back.read_bytes() == data, f"{path} did not come back"
    return path.stem, len(data), len(lzma.compress(data)), report.output_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="by default, those of the corpus and the samples")
    known = sorted([*CORPUS.glob("*/*.dcm"), *CORPUS.parent.glob("samples/*.dcm")])
    paths = parser.parse_args().files or list(filter(is_mostly_not_pixels, known))
    if not paths:
        parser.exit(1, "This benchmark needs the corpus; set PACSPRESS_CORPUS.\n")
    with tempfile.TemporaryDirectory() as folder:
        rows = [measured(path, Path(folder)) for path in paths]
    print_table(
        ["File", "Bytes", "xz", "`archive`", "`archive` over xz"],
        ([name, *(f"{size:,}" for size in sizes), f"{sizes[2] / sizes[1]:.3f}"] for name, *sizes in rows),
    )
    print(f"Geometric mean: {geometric_mean(ours / xz for *_, xz, ours in rows):.3f}")


if __name__ == "__main__":
    main()
