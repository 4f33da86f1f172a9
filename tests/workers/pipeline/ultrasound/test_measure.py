import numpy as np

from tests.support.inputs.ultrasound_phantom import echo
from workers.codecs.video.planes import to_planes
from workers.imaging.ultrasound.tiers import TierMap
from workers.pipeline.ultrasound.measure import measure

ECHO = echo(12)
TIERS = TierMap.of(ECHO.sector, lettering=ECHO.text * np.uint8(230))


def shortfall(damage):
    decoded = [damage(index, to_planes(frame)) for index, frame in enumerate(ECHO.frames)]
    return measure(zip(ECHO.frames, decoded, strict=True), TIERS).shortfall(38)


def test_a_faithful_copy_meets_every_floor():
    assert shortfall(lambda _, planes: planes)[0] < -5


def test_one_poor_frame_among_good_ones_misses_a_floor():
    missing, why = shortfall(lambda index, planes: planes._replace(y=planes.y + np.uint8(5 * (index == 7))))
    assert missing > 0
    assert "worst frame" in why


def test_wrong_flow_colours_miss_a_floor_though_luma_is_right():
    missing, why = shortfall(lambda _, planes: planes._replace(cb=planes.cr, cr=planes.cb))
    assert missing > 0
    assert "colour flow" in why


def test_lost_lettering_misses_a_floor():
    missing, why = shortfall(lambda _, planes: planes._replace(y=np.where(ECHO.text, 99, planes.y)))
    assert missing > 0
    assert "lettering" in why
