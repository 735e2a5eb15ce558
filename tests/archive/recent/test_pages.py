"""Any range of a write's bytes comes back, wherever the pages were cut."""

from random import Random

import numpy as np
import pytest

from gapless_archive.model.errors import Moved
from gapless_archive.recent.pages import PAGE_BYTES, Pages, fetch_ranges

SIZES = [1, PAGE_BYTES - 2, PAGE_BYTES - 1, PAGE_BYTES, PAGE_BYTES + 1, 3 * PAGE_BYTES, 100_000]


async def test_ranges_come_back_in_any_order_and_a_missing_page_is_noticed(archive):
    chance = Random(0)
    writes = {number: chance.randbytes(size) for number, size in enumerate(SIZES, 1)}
    async with archive.database.connection() as connection:
        for number, data in writes.items():
            await Pages(data).insert(connection, number)
        for count in [0, *range(1, 40)]:
            ranges = [(number, 0, len(data)) for number, data in writes.items()] if count == 1 else []
            for number in chance.choices(list(writes), k=count):
                start = chance.randrange(len(writes[number]))
                ranges.append((number, start, chance.randint(1, min(20_000, len(writes[number]) - start))))
            found = await fetch_ranges(connection, *np.array(ranges, np.int64).reshape(-1, 3).T)
            assert found == [writes[number][start : start + size] for number, start, size in ranges]

        await connection.execute("DELETE FROM pages WHERE (write, number) = (6, 1)")
        with pytest.raises(Moved):
            await fetch_ranges(connection, *np.array([[6], [0], [3 * PAGE_BYTES]]))
