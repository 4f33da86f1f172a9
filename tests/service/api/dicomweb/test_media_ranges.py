from service.api.dicomweb.negotiation import media_ranges


def test_an_accept_parameter_may_hold_characters_that_no_header_can():
    ranges = media_ranges("画像/png; 型=1; q=0.5, 画, image/png")
    assert [each.kind for each in ranges] == [b"?", b"image/png", b"??/png"]
