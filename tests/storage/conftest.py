import pytest

import ito_noise as ito


@pytest.fixture
def read(tmp_path):
    def call(content, x="held", w="price", **keywords):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return ito.read_record(tmp_path / "file", x, w, **keywords)

    return call
