from contextlib import ExitStack

import pytest

from tests.support.peers.servers import postgres
from tests.support.product.stores import DESTINATIONS, new_database
from workers.catalog.store import Store
from workers.settings.store import StoreSettings


@pytest.fixture(scope="session")
def server_url():
    with postgres("site", "secret") as port:
        yield f"postgresql://site:secret@127.0.0.1:{port}"


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def new_store(request, tmp_path_factory):
    with ExitStack() as opened:

        def make():
            url = new_database(request.getfixturevalue("server_url")) if request.param != "sqlite" else None
            settings = {"store": {"index_patients": True}, "destinations": DESTINATIONS}
            store = Store.open(
                StoreSettings(data=tmp_path_factory.mktemp("data"), database_url=url, **settings)
            )
            opened.callback(store.database.engine.dispose)
            return store

        yield make
