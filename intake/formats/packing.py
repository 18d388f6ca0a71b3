"""How far a zip or gzip file may unpack."""

from ...common.user_errors import InputError

_ALWAYS_BYTES, _MOST_BYTES, _MOST_TIMES = 10**9, 100 * 10**9, 250


def check_unpacked_size(label: str, unpacked: int, packed: int) -> None:
    if unpacked > min(max(_ALWAYS_BYTES, _MOST_TIMES * packed), _MOST_BYTES):
        raise InputError(
            f"{label} is too large to unpack safely. The limit is {_MOST_TIMES} times its packed size, but at least "
            f"{_ALWAYS_BYTES // 10**9} GB and at most {_MOST_BYTES // 10**9} GB. If you trust it, unpack it yourself."
        )
