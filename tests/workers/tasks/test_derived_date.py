"""The worker hands its job's time to the pipeline."""

from datetime import UTC, datetime

import pydicom

from tests.support.inputs.instances import picture, write_instance
from tests.support.product.services import Running


def test_a_derived_instance_bears_the_time_of_its_job(tmp_path):
    source = write_instance(tmp_path / "in.dcm", picture(2, 256, 256, noise=30), Modality="XA")
    with Running(tmp_path / "service") as service:
        job = service.done(service.upload(source, profile="angio", segmentation="paper"))
        made = pydicom.dcmread(service.download(job, "result", tmp_path / "out.dcm"))

    created = datetime.fromisoformat(job["created_at"]).astimezone(UTC)
    assert made.InstanceCreationDate + made.InstanceCreationTime == f"{created:%Y%m%d%H%M%S}"
    assert job["fidelity"] == "lossy"
