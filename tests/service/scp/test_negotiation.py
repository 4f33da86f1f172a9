import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid
from pynetdicom import AllStoragePresentationContexts, NonPatientObjectPresentationContexts, sop_class

from service.config.model import Config
from service.scp import negotiation
from tests.support.peers.upper_layer import CAPTURE, PUSH_MODEL, context, request, role
from workers.net.dimse.pdu import Associate, Roles, Type

IMPLICIT, EXPLICIT, BIG = uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian, uid.ExplicitVRBigEndian
BASELINE, JPEGLS, HEVC, PRIVATE = uid.JPEGBaseline8Bit, uid.JPEGLSLossless, uid.HEVCMP51, "2.25.5678"
JPIP = "1.2.840.10008.1.2.4.94"
COMMITTING = Config(destinations={"pacs": {"url": "dicom://PACS@127.0.0.1:1", "commitment": True}})


def result_of(asked, config=COMMITTING):
    (result,) = negotiation.results(Associate.parse(Type.ASSOCIATE_RQ, asked[6:]), config)
    return result


@pytest.mark.parametrize(
    ("offered", "for_sender", "for_lossless"),
    [
        ([IMPLICIT, EXPLICIT], EXPLICIT, EXPLICIT),
        ([IMPLICIT, JPEGLS], IMPLICIT, IMPLICIT),
        ([BIG, EXPLICIT], BIG, BIG),
        ([JPEGLS, uid.RLELossless], JPEGLS, JPEGLS),
        ([PRIVATE, IMPLICIT], IMPLICIT, IMPLICIT),
        ([JPIP, IMPLICIT, EXPLICIT], EXPLICIT, EXPLICIT),
        ([BASELINE, IMPLICIT, EXPLICIT], BASELINE, EXPLICIT),
        ([uid.JPEG2000, uid.JPEG2000Lossless, EXPLICIT], uid.JPEG2000, uid.JPEG2000Lossless),
        ([uid.JPEGLSNearLossless, HEVC, JPEGLS], uid.JPEGLSNearLossless, JPEGLS),
        ([PRIVATE, HEVC, BASELINE], HEVC, HEVC),
        ([PRIVATE, JPIP], PRIVATE, PRIVATE),
    ],
)
def test_the_transfer_syntax_follows_the_sites_preference(offered, for_sender, for_lossless):
    asked = request(context(syntaxes=offered))
    assert result_of(asked, Config()).transfer_syntax == for_sender
    assert result_of(asked, Config(dicom={"prefer": "lossless"})).transfer_syntax == for_lossless


@given(st.lists(st.sampled_from([*uid.AllTransferSyntaxes, PRIVATE]), min_size=1, max_size=6))
def test_a_context_is_accepted_in_a_syntax_that_it_offers_and_without_loss_if_it_can_be(offered):
    result = result_of(request(context(syntaxes=offered)), Config(dicom={"prefer": "lossless"}))
    assert (result.result, result.transfer_syntax in offered) == (0, True)
    if IMPLICIT in offered:
        assert not any(word in uid.UID(result.transfer_syntax).name for word in ("Baseline", "Lossy", "H.26"))


def test_every_storage_class_is_accepted_whether_standard_retired_or_private():
    known = [each.abstract_syntax for each in AllStoragePresentationContexts]
    known += [each.abstract_syntax for each in NonPatientObjectPresentationContexts]
    retired = ["1.2.840.10008.5.1.4.1.1.6", "1.2.840.10008.5.1.1.29", "1.2.840.10008.5.1.4.1.1.40"]
    others = ["1.2.840.10008.5.1.4.1.1.9999", "1.2.840.113619.4.026"]
    assert [each for each in known + retired + others if result_of(request(context(1, each))).result] == []


def test_every_other_service_is_rejected():
    known = [each for each in vars(sop_class).values() if isinstance(each, sop_class.SOPClass)]
    storage = {each.abstract_syntax for each in AllStoragePresentationContexts}
    storage |= {each.abstract_syntax for each in NonPatientObjectPresentationContexts}
    services = set(known) - storage - {sop_class.Verification} | {"1.2.840.10008.3.1.2.1.1", "", "1." * 40}
    assert sop_class.ModalityWorklistInformationFind in services
    assert [each for each in services if result_of(request(context(1, each)), Config()).result != 3] == []


@pytest.mark.parametrize(
    ("proposal", "result", "reply"),
    [
        (role(PUSH_MODEL, 0, 1), 0, Roles(scu=False, scp=True)),
        (role(PUSH_MODEL + "\0", 1, 1), 0, Roles(scu=False, scp=True)),
        (b"", 0, None),
        (role(PUSH_MODEL, 1, 0), 1, None),
    ],
    ids=["SCP", "both", "none", "SCU"],
)
def test_an_archive_may_be_the_scp_of_storage_commitment_but_not_its_scu(proposal, result, reply):
    answer = result_of(request(context(1, PUSH_MODEL), user=proposal))
    assert (answer.result, answer.roles) == (result, reply)


def test_a_sender_is_never_granted_the_role_of_storage_scp():
    answer = result_of(request(user=role(CAPTURE, 1, 1)))
    assert (answer.result, answer.roles) == (0, None)
