"""What a worker's sandbox imports when it starts."""

from workers.codecs.jpegls_encoder import loading
from workers.pipeline import run as run

loading.expect_many_frames()
