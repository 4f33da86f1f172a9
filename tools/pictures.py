"""Draws the pictures of docs/tasks/python.md from the examples on that page: `python -m tools.pictures`."""

import re
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"


def draw(name: str, panels: dict[str, Any], gamma: float = 1) -> None:
    """Draw a frame, a mask and a result. The frame and the result share one grey scale."""
    figure, white = Figure(figsize=(9, 3.3 if gamma < 1 else 2.8), layout="constrained"), 0
    for axes, (title, array) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        white = white or array.max()
        axes.imshow(array if array.dtype == bool else (array / white) ** gamma, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(DOCS / "images" / name, dpi=100)


def main() -> None:
    made: dict[str, Any] = {}
    with TemporaryDirectory() as folder, chdir(folder):
        for example in re.findall(r"```python\n(.*?)```", (DOCS / "tasks/python.md").read_text(), re.DOTALL):
            exec(example, made)
    run = {"frames[-1]": made["frames"][-1], "mask": made["mask"], "flat[-1]": made["flat"][-1]}
    draw("python-mask.png", run, gamma=0.5)  # it brings out the shadow
    draw("python-despeckle.png", {"loop[0]": made["loop"][0], "roi": made["roi"], "smooth": made["smooth"]})


if __name__ == "__main__":
    main()
