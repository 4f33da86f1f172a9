"""An imagecodecs that hides a library's functions stops every start, with the cause."""

import pytest

from tests.support.inputs.instances import write_instance
from tests.support.product.services import environment, pacspress

HIDING = """
import ctypes
class Hiding(ctypes.CDLL):
    def __getattr__(self, name):
        if name == {symbol!r}:
            raise AttributeError("undefined symbol: " + name)
        return super().__getattr__(name)
ctypes.CDLL = Hiding
"""


@pytest.mark.parametrize(
    ("symbol", "command"),
    [
        ("charls_jpegls_encoder_set_preset_coding_parameters", "compress a.dcm -o out"),
        ("JxlEncoderAddJPEGFrame", "restore a.dcm -o out"),
        ("jpeg_read_coefficients", "estimate a.dcm"),
        ("jpeg_mem_src", "serve --data data --http-port 0 --dicom-port 0"),
    ],
)
def test_a_missing_symbol_stops_the_start_and_is_named(tmp_path, symbol, command):
    write_instance(tmp_path / "a.dcm")
    (tmp_path / "sitecustomize.py").write_text(HIDING.format(symbol=symbol))
    broken = {"PYTHONPATH": f"{tmp_path}:{environment()['PYTHONPATH']}"}
    said = pacspress(*command.split(), cwd=tmp_path, env=broken, status=1).stderr
    assert "imagecodecs does not expose" in said
    assert symbol in said
    assert not (tmp_path / "out").exists()
