import pytest

from workers.pipeline.models.options import OptionError, parse_options

BOX = '[{"rectangle": [1, 2, 30, 40]}]'


def test_regions_may_arrive_as_json_text():
    (region,) = parse_options({"regions": BOX}).regions
    assert (region.tier, region.corners) == ("top", ((1, 2), (30, 2), (30, 40), (1, 40)))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"regions": "[{"}, "not a JSON list"),
        ({"regions": "[" * 100_000}, "not a JSON list"),
        ({"regions": " " * 300_000}, "at most"),
        ({"regions": "[{}]"}, "either a rectangle or a polygon"),
        ({"regions": '[{"rectangle": [9, 0, 1, 5]}]'}, "left <= right"),
        ({"regions": '[{"rectangle": [0, 0, NaN, 5]}]'}, "regions.0.rectangle.2"),
        ({"regions": '[{"polygon": [[0, 0], [5, 5]]}]'}, "at least 3"),
        ({"regions": '[{"tier": "middle", "rectangle": [0, 0, 5, 5]}]'}, "top tier"),
        ({"regions": BOX, "roi": "texture"}, "cannot be combined"),
        ({"roi": "plaque"}, "need regions"),
        ({"qp": "52"}, "qp"),
        ({"target_psnr": "0"}, "target_psnr"),
        ({"target_psnr": "40", "bitrate_kbps": "500"}, "cannot be combined"),
        ({"min_psnr": "nan"}, "min_psnr"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(values, cause):
    with pytest.raises(OptionError, match=cause):
        parse_options(values)
