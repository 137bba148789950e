"""The group's files as a product of the ledger, and what becomes of those of earlier calls."""

import contextlib
import logging
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from bidsapp.store.atomic import Draft, remove_abandoned
from bidsapp.store.doubts import file_list
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names
from bidsapp.store.records import Product, Record, digest
from bidsapp.store.work import publish, remove_products

logger = logging.getLogger("boldwash")


@contextlib.contextmanager
def recorded(ledger: Ledger, taken: Mapping[str, str], asked: object) -> Iterator[None]:
    """What is written in the block appears when it ends, made from the ``taken`` products as was ``asked``."""
    remove_abandoned(ledger.root / "group")
    record = Product("tables", Names(ledger.root, {}), {"of": digest(repr(asked))}).record()
    record.parents = dict(taken)
    with Draft() as draft:
        with draft.collecting():
            yield
        with ledger.lock("group"):
            earlier = [each for each in ledger.records("group") if each.id != record.id]
            for each in earlier:
                ledger.write(each)  # that of format 1 is not on disk yet
            publish(ledger, record, draft)
            for each in earlier:
                left = {name: None for name in each.files if name not in record.files and (ledger.root / name).exists()}
                _settle(ledger, replace(each, files=dict(left)))


def _settle(ledger: Ledger, earlier: Record) -> None:
    files = file_list(ledger, earlier.files)
    if files and not (change := ledger.change(earlier)):
        ledger.write(earlier)
        logger.warning("Of an earlier call, with other options or subjects than this one: %s.", files)
        return
    remove_products(ledger, [earlier])
    if files:
        logger.warning("Removed, as %s: %s.", change.rstrip("."), files)
